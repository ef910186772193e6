/* An echo server with back-pressure, which stops on Ctrl-C.   echo PORT [PROPERTIES [IDENTITY.pem]] */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static struct taps_ctx *ctx;

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    static unsigned char buffer[65536];
    uint32_t length;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);

    if (taps_read(ctx, ops->flow, buffer, sizeof buffer, &length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT))
        return TAPS_OK; /* If the flow has failed, on_error follows. */
    if (TAPS_OPTARGS[0].value.integer)
        return TAPS_OK; /* The peer is done, and the flow closes itself. */
    if (taps_write(ctx, ops->flow, buffer, length, NULL, 0))
        return taps_abort(ctx, ops->flow);
    /* Read no more until this has left, so a client that does not read costs one buffer. */
    ops->on_readable = NULL;
    return TAPS_OK;
}

static taps_error_code on_all_written(struct taps_flow_operations *ops)
{
    ops->on_readable = on_readable;
    return TAPS_OK;
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

static void on_signal(int number)
{
    (void)number;
    taps_stop_event_loop(ctx);
}

int main(int argc, char **argv)
{
    if (argc < 2)
        return fprintf(stderr, "usage: %s PORT [PROPERTIES [IDENTITY.pem]]\n", argv[0]), 2;

    ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {
        .on_readable = on_readable, .on_all_written = on_all_written, .on_error = on_error};

    signal(SIGINT, on_signal);
    int failed = taps_set_property(ctx, listener, argc > 2 ? argv[2] : "{}") ||
                 (argc > 3 && taps_secure_identity(ctx, listener, argv[3], TAPS_CERT_KEY_PEM)) ||
                 taps_set_operations(ctx, listener, &ops) ||
                 taps_accept(ctx, listener, (uint16_t)atoi(argv[1]), NULL, 0) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    signal(SIGINT, SIG_DFL);
    taps_free_ctx(ctx);
    return failed;
}
