/* Greets each client and closes.   server PORT [PROPERTIES] */
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    static const unsigned char greeting[] = "hello from libtaps\n";

    if (taps_write(ops->ctx, ops->flow, greeting, sizeof greeting - 1, NULL, 0))
        fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    /* Closing is graceful, so the greeting still arrives. */
    return taps_close(ops->ctx, ops->flow);
}

int main(int argc, char **argv)
{
    if (argc < 2)
        return fprintf(stderr, "usage: %s PORT [PROPERTIES]\n", argv[0]), 2;

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected};

    int failed = taps_set_property(ctx, listener, argc > 2 ? argv[2] : "{}") ||
                 taps_set_operations(ctx, listener, &ops) ||
                 taps_accept(ctx, listener, (uint16_t)atoi(argv[1]), NULL, 0) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
