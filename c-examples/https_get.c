/* Fetches over TLS, verified against the system's roots.   https_get HOST [PORT] */
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char buffer[16384];
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) == TAPS_OK)
        fwrite(buffer, 1, length, stdout);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    /* A bad certificate ends up here, and so does a response that was cut short. */
    if ((*(int *)ops->userData = ops->status != TAPS_OK))
        fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    if (argc < 2)
        return fprintf(stderr, "usage: %s HOST [PORT]\n", argv[0]), 2;

    /* HTTP/1 is defined over TCP only. */
    const char *properties = "{\"security\": true, \"transport\": \"TCP\"}";
    char request[512];
    int failed = 1;
    int length = snprintf(request, sizeof request, "GET / HTTP/1.0\r\nHost: %.255s\r\n\r\n", argv[1]);
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {
        .userData = &failed, .on_readable = on_readable, .on_close = on_close};

    if (taps_set_property(ctx, flow, properties) || taps_set_operations(ctx, flow, &ops) ||
        taps_open(ctx, flow, argv[1], argc > 2 ? (uint16_t)atoi(argv[2]) : 443, NULL, 0) ||
        taps_write(ctx, flow, (const unsigned char *)request, (uint32_t)length, NULL, 0) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
