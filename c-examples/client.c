/* Sends a greeting and prints the first reply.   client HOST PORT [PROPERTIES] */
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char reply[2048];
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, reply, sizeof reply, &length, NULL, 0) == TAPS_OK)
        fwrite(reply, 1, length, stdout);
    return taps_close(ops->ctx, ops->flow);
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if (ops->status != TAPS_OK)
        fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    *(int *)ops->userData = ops->status != TAPS_OK;
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    if (argc < 3)
        return fprintf(stderr, "usage: %s HOST PORT [PROPERTIES]\n", argv[0]), 2;

    int failed = 1;
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {
        .userData = &failed, .on_readable = on_readable, .on_close = on_close};

    if (taps_set_property(ctx, flow, argc > 3 ? argv[3] : "{}") ||
        taps_set_operations(ctx, flow, &ops) ||
        taps_open(ctx, flow, argv[1], (uint16_t)atoi(argv[2]), NULL, 0) ||
        taps_write(ctx, flow, (const unsigned char *)"hello\n", 6, NULL, 0) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
