/* echo_server PROPERTIES [IDENTITY]: echoes on port 7000, and stops reading from a peer that does not. */
#include <stdio.h>
#include <taps.h>

static taps_error_code echo(struct taps_flow_operations *ops)
{
    static unsigned char buffer[131072];
    uint32_t length;

    if (!taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) && length &&
        !taps_write(ops->ctx, ops->flow, buffer, length, NULL, 0))
        ops->on_readable = NULL;
    return TAPS_OK;
}

static taps_error_code resume(struct taps_flow_operations *ops)
{
    ops->on_readable = echo;
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    struct taps_flow_operations ops = {.on_readable = echo, .on_all_written = resume};
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);

    if (taps_set_property(ctx, flow, argv[1]) || taps_set_operations(ctx, flow, &ops) ||
        (argc > 2 && taps_secure_identity(ctx, flow, argv[2], TAPS_CERT_KEY_PEM)) || taps_accept(ctx, flow, 7000, NULL, 0))
        return fprintf(stderr, "%s\n", taps_last_error(ctx));
    puts("listening");
    fflush(stdout);
    return taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
}
