/* tapscat: a netcat on libtaps. */
#include "tapscat.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static struct options options;
static struct taps_flow *listener;
static struct taps_ctx *context;
static struct taps_flow *connected;
static volatile sig_atomic_t interruption;
static int exit_status = EXIT_FAILURE;

/* UDP shows that nobody listens only by refusing a datagram. */
enum { REFUSAL_WAIT_MS = 1000 };

static taps_error_code on_refusal(struct taps_flow_operations *ops)
{
    complain("%s", taps_last_error(ops->ctx));
    exit_status = EXIT_FAILURE;
    taps_stop_event_loop(ops->ctx);
    return TAPS_OK;
}

static void end_probe(struct taps_ctx *ctx, void *arg)
{
    (void)arg;
    taps_stop_event_loop(ctx);
}

static void probe(struct taps_flow_operations *ops)
{
    exit_status = EXIT_SUCCESS;
    if (number_property(ops->ctx, ops->flow, "reliability") || number_property(ops->ctx, ops->flow, "security") ||
        taps_write(ops->ctx, ops->flow, (const unsigned char *)"", 0, NULL, 0)) {
        taps_stop_event_loop(ops->ctx);
        return;
    }
    ops->on_soft_error = ops->on_error = on_refusal;
    taps_start_timer(ops->ctx, options.wait_ms < 0 ? REFUSAL_WAIT_MS : (uint32_t)options.wait_ms, 0, end_probe, NULL,
                     &(uint64_t){0});
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    connected = ops->flow;
    if (listener && !options.keeps_listening)
        taps_close(ops->ctx, listener);
    if (!listener && options.explain)
        explain(ops->ctx, ops->flow);
    report_start(ops, &options);
    if (options.only_connects)
        probe(ops);
    else
        relay_start(ops, &options);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if (ops->flow == listener && ops->status == TAPS_OK)
        return TAPS_OK;
    if (interruption || (connected && options.only_connects))
        return TAPS_OK;
    if (connected && ops->flow != listener) {
        exit_status = relay_finish(ops) ? EXIT_SUCCESS : EXIT_FAILURE;
        report_finish(ops, &options);
        if (options.keeps_listening && relay_has_lost_output())
            taps_close(ops->ctx, listener);
        else if (options.keeps_listening)
            taps_set_property(ops->ctx, listener, "{\"newConnectionLimit\": 1}");
        return TAPS_OK;
    }
    complain("%s", taps_last_error(ops->ctx));
    if (options.explain)
        explain(ops->ctx, ops->flow);
    return TAPS_OK;
}

static taps_error_code start(struct taps_ctx *ctx, struct taps_flow *flow)
{
    TAPS_OPTARGS_DECLARE(2);
    if (options.service)
        TAPS_OPTARG_STRING(TAPS_TAG_SERVICE_NAME, options.service);
    if (!options.listen)
        return taps_open(ctx, flow, options.host, options.port, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);

    if (options.host)
        TAPS_OPTARG_STRING(TAPS_TAG_LOCAL_NAME, options.host);
    listener = flow;
    taps_error_code status = taps_set_property(ctx, flow, "{\"newConnectionLimit\": 1}");
    if (!status)
        status = taps_accept(ctx, flow, options.port, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
    int64_t port = status ? 0 : number_property(ctx, flow, "port");
    if (port && (options.verbose || (options.port == 0 && !options.service)))
        complain("listening on port %d", (int)port);
    return status;
}

static void on_signal(int number)
{
    signal(number, SIG_DFL);
    interruption = number;
    taps_stop_event_loop(context);
}

/* A closed standard descriptor would give its number to a socket. */
static void fill_standard_descriptors(void)
{
    int fd;

    while ((fd = open("/dev/null", O_RDONLY)) >= 0 && fd <= STDERR_FILENO)
        continue;
    close(fd);
}

int main(int argc, char **argv)
{
    fill_standard_descriptors();
    struct taps_ctx *ctx = context = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected, .on_close = on_close};

    if (!flow)
        return complain("cannot start libtaps: out of descriptors"), EXIT_FAILURE;
    /* Dying of a signal would look to the peer like a clean end of data; it must see a reset. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGINT, on_signal);
    signal(SIGTERM, on_signal);
    /* nohup has asked to ignore it. */
    if (signal(SIGHUP, on_signal) == SIG_IGN)
        signal(SIGHUP, SIG_IGN);
    options = parse_options(argc, argv, ctx, flow);

    if (options.show_properties) {
        char *all = text_property(ctx, flow, "*");
        exit_status = puts(all) < 0 || fflush(stdout);
        free(all);
    } else if (taps_set_property(ctx, flow, "{\"allowHalfClose\": true}") ||
               taps_set_operations(ctx, flow, &ops) || start(ctx, flow) ||
               taps_start_event_loop(ctx, TAPS_RUN_DEFAULT)) {
        complain("%s", taps_last_error(ctx));
        if (options.explain)
            explain(ctx, flow);
    }
    if (interruption)
        taps_abort(ctx, connected);
    context = NULL;
    taps_free_ctx(ctx);
    if (interruption)
        raise(interruption);
    return exit_status;
}
