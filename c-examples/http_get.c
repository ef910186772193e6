/* Prints an HTTP response, headers and all.   http_get HOST PORT [PATH [PROPERTIES]] */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <taps.h>

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char buffer[16384];
    uint32_t length;

    /* After the server's end of data, the flow closes itself. */
    if (taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) == TAPS_OK &&
        fwrite(buffer, 1, length, stdout) != length)
        return taps_abort(ops->ctx, ops->flow);
    return TAPS_OK;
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
        return fprintf(stderr, "usage: %s HOST PORT [PATH [PROPERTIES]]\n", argv[0]), 2;

    char request[4096];
    int bare_ipv6 = strchr(argv[1], ':') && argv[1][0] != '[';
    int length = snprintf(request, sizeof request, "GET %s HTTP/1.0\r\nHost: %s%s%s:%s\r\n\r\n",
                          argc > 3 ? argv[3] : "/", bare_ipv6 ? "[" : "", argv[1],
                          bare_ipv6 ? "]" : "", argv[2]);
    if (length < 0 || (size_t)length >= sizeof request)
        return fprintf(stderr, "the path is too long\n"), 2;

    int failed = 1;
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {
        .userData = &failed, .on_readable = on_readable, .on_close = on_close};

    if (taps_set_property(ctx, flow, argc > 4 ? argv[4] : "{}") ||
        taps_set_operations(ctx, flow, &ops) ||
        taps_open(ctx, flow, argv[1], (uint16_t)atoi(argv[2]), NULL, 0) ||
        taps_write(ctx, flow, (const unsigned char *)request, (uint32_t)length, NULL, 0) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
