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

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    connected = ops->flow;
    if (listener)
        taps_close(ops->ctx, listener);
    else if (options.explain)
        explain(ops->ctx, ops->flow);
    report_start(ops, &options);
    relay_start(ops, &options);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if (ops->flow == listener && ops->status == TAPS_OK)
        return TAPS_OK;
    if (interruption)
        return TAPS_OK;
    if (connected) {
        exit_status = relay_finish(ops) ? EXIT_SUCCESS : EXIT_FAILURE;
        report_finish(ops, &options);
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
    signal(SIGHUP, on_signal);
    if (taps_load_policy(ctx, NULL))
        complain("going on without policy: %s", taps_last_error(ctx));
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
