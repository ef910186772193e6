/* A process's first flow: first HOST PROPERTIES sends a request, and waits for an answer's first bytes.
 * It prints the milliseconds of its longest call into libtaps. */
#include "bench.h"

#include <poll.h>
#include <taps.h>

static double began, longest;

static void lap(void)
{
    double now = seconds();

    longest = now - began > longest ? now - began : longest;
    began = now;
}

static taps_error_code hear(struct taps_flow_operations *ops)
{
    uint32_t length;

    MUST(!taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) && length);
    return count(length), TAPS_OK;
}

static taps_error_code give_up(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    _exit(1);
}

int main(int argc, char **argv)
{
    static const unsigned char request[] = "GET / HTTP/1.0\r\n\r\n";
    struct taps_flow_operations operations = {.on_readable = hear, .on_error = give_up};

    began = seconds();
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    MUST(argc > 2 && !taps_set_property(ctx, flow, argv[2]) && !taps_set_operations(ctx, flow, &operations));
    lap();
    MUST(!taps_open(ctx, flow, argv[1], PORT, NULL, 0) && !taps_write(ctx, flow, request, sizeof request - 1, NULL, 0));
    for (lap(); !done; lap()) {
        poll(&(struct pollfd){.fd = taps_get_backend_fd(ctx), .events = POLLIN}, 1, taps_get_backend_timeout(ctx));
        began = seconds();
        MUST(!taps_start_event_loop(ctx, TAPS_RUN_NOWAIT));
    }
    printf("%f\n", longest * 1e3);
    return 0;
}
