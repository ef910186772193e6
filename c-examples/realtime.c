/* Sends a frame every 20 ms, and drops those that a slow path would make late. Every tenth is a key
 * frame, which goes first and never expires.   realtime HOST PORT FRAMES [PROPERTIES] */
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static struct taps_flow *flow;
static int next, frames, sent, expired, lost;
static uint64_t timer;

static void send_frame(struct taps_ctx *ctx, void *arg)
{
    unsigned char frame[1000] = {0};
    int is_key = next % 10 == 0;
    TAPS_OPTARGS_DECLARE(3);

    (void)arg;
    snprintf((char *)frame, sizeof frame, "%d", next);
    TAPS_OPTARG_INT(TAPS_TAG_CONTEXT, next);
    TAPS_OPTARG_INT(TAPS_TAG_MSG_PRIORITY, is_key ? 0 : 100);
    if (!is_key)
        TAPS_OPTARG_INT(TAPS_TAG_MSG_LIFETIME, 100);
    if (taps_write(ctx, flow, frame, sizeof frame, TAPS_OPTARGS, TAPS_OPTARGS_COUNT))
        lost = 1, fprintf(stderr, "%s\n", taps_last_error(ctx));
    if (lost || ++next >= frames) {
        taps_stop_timer(ctx, timer);
        taps_close(ctx, flow);
    }
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    return taps_start_timer(ops->ctx, 0, 20, send_frame, NULL, &timer);
}

static void on_sent(struct taps_flow_operations *ops, int context) { (void)ops, (void)context, sent++; }
static void on_expired(struct taps_flow_operations *ops, int context) { (void)ops, (void)context, expired++; }

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return lost = 1;
}

int main(int argc, char **argv)
{
    if (argc < 4)
        return fprintf(stderr, "usage: %s HOST PORT FRAMES [PROPERTIES]\n", argv[0]), 2;

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow_operations ops = {
        .on_connected = on_connected, .on_sent = on_sent, .on_expired = on_expired, .on_error = on_error};

    frames = atoi(argv[3]);
    flow = taps_new_flow(ctx);
    int failed = taps_set_property(ctx, flow, "{\"framer\": \"length16\"}") ||
                 taps_set_property(ctx, flow, argc > 4 ? argv[4] : "{}") || taps_set_operations(ctx, flow, &ops) ||
                 taps_open(ctx, flow, argv[1], (uint16_t)atoi(argv[2]), NULL, 0) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    printf("%d sent, %d expired\n", sent, expired);
    taps_free_ctx(ctx);
    return failed || lost;
}
