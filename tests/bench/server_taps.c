/* An echo server on libtaps. */
#include "bench.h"

#include <taps.h>

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    static unsigned char buffer[BUFFER];
    uint32_t length;

    if (!taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) && length)
        return taps_write(ops->ctx, ops->flow, buffer, length, NULL, 0);
    return TAPS_OK;
}

int main(void)
{
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_readable = on_readable};

    MUST(!taps_set_operations(ctx, listener, &ops) && !taps_accept(ctx, listener, PORT, NULL, 0));
    announce("ready");
    return taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
}
