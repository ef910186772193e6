/* neat_sender PROPERTIES SIZE: sends SIZE bytes to port 7000, closes, and exits inside on_close. */
#include <neat.h>
#include <stdlib.h>

static uint32_t size;

static neat_error_code leave(struct neat_flow_operations *ops)
{
    exit((int)ops->status);
}

static neat_error_code send_and_close(struct neat_flow_operations *ops)
{
    unsigned char *data = (unsigned char *)calloc(1, size);

    if (neat_write(ops->ctx, ops->flow, data, size, NULL, 0))
        exit(98);
    return neat_close(ops->ctx, ops->flow);
}

int main(int argc, char **argv)
{
    static struct neat_flow_operations ops;
    struct neat_ctx *ctx = neat_init_ctx();
    struct neat_flow *flow = neat_new_flow(ctx);

    size = (uint32_t)atoi(argv[argc - 1]);
    ops.on_writable = send_and_close;
    ops.on_error = ops.on_close = leave;
    if (uv_loop_alive(neat_get_event_loop(ctx)) && !neat_set_property(ctx, flow, argv[1]) &&
        !neat_set_operations(ctx, flow, &ops) && !neat_open(ctx, flow, "localhost", 7000, NULL, 0))
        neat_start_event_loop(ctx, NEAT_RUN_DEFAULT);
    return 99;
}
