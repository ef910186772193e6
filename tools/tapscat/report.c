/* Messages and progress, all on standard error. */
#include "tapscat.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static double started;
static uint64_t progress_timer;
static bool progress_shown;

static double seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void clear_progress(void)
{
    if (progress_shown)
        fputs("\r\033[K", stderr);
    progress_shown = false;
}

void complain(const char *format, ...)
{
    va_list arguments;

    clear_progress();
    fputs("tapscat: ", stderr);
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

/* The caller frees the result, which is "" if the property has no value. */
char *text_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name)
{
    size_t size = 0;

    taps_get_property(ctx, flow, name, NULL, &size);
    char *text = calloc(1, size + 1);
    if (!text) {
        complain("out of memory");
        exit(EXIT_FAILURE);
    }
    taps_get_property(ctx, flow, name, text, &size);
    return text;
}

/* 0 if the property has no value. */
int64_t number_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name)
{
    int64_t number = 0;
    size_t size = sizeof number;

    return taps_get_property(ctx, flow, name, &number, &size) ? 0 : number;
}

/* Returns the bytes moved. */
static double format_totals(struct taps_flow_operations *ops, char *line, size_t size)
{
    double sent = (double)number_property(ops->ctx, ops->flow, "bytesSent");
    double received = (double)number_property(ops->ctx, ops->flow, "bytesReceived");
    double elapsed = seconds() - started;
    bool large = sent + received >= 1e6;

    snprintf(line, size,
             large ? "sent %.1f MB, received %.1f MB in %.2f s (%.0f Mbit/s)"
                   : "sent %.0f bytes, received %.0f bytes in %.2f s (%.2f Mbit/s)",
             large ? sent / 1e6 : sent, large ? received / 1e6 : received, elapsed,
             (sent + received) * 8 / 1e6 / elapsed);
    return sent + received;
}

static void on_progress(struct taps_ctx *ctx, void *ops)
{
    char line[128];

    /* Stay out of a conversation, and out of data that goes to the same terminal. */
    bool shares_terminal = isatty(STDOUT_FILENO) &&
        number_property(ctx, ((struct taps_flow_operations *)ops)->flow, "bytesReceived");
    if (format_totals(ops, line, sizeof line) >= 1e6 && !shares_terminal) {
        fprintf(stderr, "\r\033[K%s", line);
        progress_shown = true;
    }
}

static taps_error_code report_path(struct taps_flow_operations *ops)
{
    static char last[1024];
    char *path = text_property(ops->ctx, ops->flow, "transportPath");
    const char *id = json_text(json_member(*path ? path : NULL, "id"));

    if (*id && strcmp(id, last))
        complain("on the path %s", id);
    snprintf(last, sizeof last, "%s", id);
    free(path);
    return TAPS_OK;
}

void report_start(struct taps_flow_operations *ops, const struct options *options)
{
    started = seconds();
    if (options->verbose) {
        char *transport = text_property(ops->ctx, ops->flow, "transport");
        char *address = text_property(ops->ctx, ops->flow, "remoteAddress");
        char *security = text_property(ops->ctx, ops->flow, "securityProtocol");
        complain(*address ? "connected over %s (%s) with %s port %d" : "connected over %s (%s)", transport, *security ? security : "in the clear",
                 address, (int)number_property(ops->ctx, ops->flow, "remotePort"));
        free(security);
        free(transport);
        free(address);
        report_path(ops);
        ops->on_network_status_changed = report_path;
    }
    if (!options->quiet && isatty(STDERR_FILENO))
        taps_start_timer(ops->ctx, 1000, 250, on_progress, ops, &progress_timer);
}

void report_finish(struct taps_flow_operations *ops, const struct options *options)
{
    char line[128];

    taps_stop_timer(ops->ctx, progress_timer);
    if (options->verbose || progress_shown) {
        format_totals(ops, line, sizeof line);
        complain("%s", line);
    }
}
