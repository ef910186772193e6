/* libtaps inside a libuv loop: a libuv timer sends three pings.   libuv HOST PORT [PROPERTIES] */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>
#include <uv.h>

static struct taps_ctx *ctx;
static struct taps_flow *flow;
static uv_poll_t backend;
static uv_timer_t ticker;
static int failed;

/* This is all the glue: the descriptor is readable whenever libtaps has work or a timer is due. */
static void on_backend(uv_poll_t *handle, int status, int events)
{
    (void)handle, (void)status, (void)events;
    taps_start_event_loop(ctx, TAPS_RUN_NOWAIT);
}

static void on_tick(uv_timer_t *timer)
{
    static int pings;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, ++pings == 3);

    if (taps_write(ctx, flow, (const unsigned char *)"ping\n", 5, TAPS_OPTARGS, TAPS_OPTARGS_COUNT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    if (pings == 3)
        uv_timer_stop(timer);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char buffer[2048];
    uint32_t length;

    if (taps_read(ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) == TAPS_OK)
        fwrite(buffer, 1, length, stdout);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if ((failed = ops->status != TAPS_OK))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    uv_close((uv_handle_t *)&backend, NULL);
    uv_close((uv_handle_t *)&ticker, NULL);
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    if (argc < 3)
        return fprintf(stderr, "usage: %s HOST PORT [PROPERTIES]\n", argv[0]), 2;

    struct taps_flow_operations ops = {.on_readable = on_readable, .on_close = on_close};
    uv_loop_t *loop = uv_default_loop();

    ctx = taps_init_ctx();
    flow = taps_new_flow(ctx);
    if (taps_set_property(ctx, flow, argc > 3 ? argv[3] : "{}") ||
        taps_set_operations(ctx, flow, &ops) ||
        taps_open(ctx, flow, argv[1], (uint16_t)atoi(argv[2]), NULL, 0))
        return fprintf(stderr, "%s\n", taps_last_error(ctx)), 1;
    if (uv_poll_init(loop, &backend, taps_get_backend_fd(ctx)) ||
        uv_poll_start(&backend, UV_READABLE, on_backend) || uv_timer_init(loop, &ticker) ||
        uv_timer_start(&ticker, on_tick, 0, 100))
        return fprintf(stderr, "cannot set up libuv\n"), 1;

    uv_run(loop, UV_RUN_DEFAULT);
    taps_free_ctx(ctx);
    uv_loop_close(loop);
    return failed;
}
