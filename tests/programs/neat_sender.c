/* neat_sender PROPERTIES SIZE: sends SIZE bytes to port 7000, closes, and exits inside on_close.
 * With THREAD in the environment, a thread runs the loop and main returns after it. */
#include <neat.h>
#include <stdlib.h>

static uint32_t size;

static neat_error_code leave(struct neat_flow_operations *ops)
{
    if (getenv("THREAD") && !ops->status)
        return neat_stop_event_loop(ops->ctx), NEAT_OK;
    exit((int)ops->status);
}

static neat_error_code send_and_close(struct neat_flow_operations *ops)
{
    unsigned char *data = (unsigned char *)calloc(1, size);

    if (neat_write(ops->ctx, ops->flow, data, size, NULL, 0))
        exit(98);
    return neat_close(ops->ctx, ops->flow);
}

static void *run(void *ctx)
{
    neat_start_event_loop((struct neat_ctx *)ctx, NEAT_RUN_DEFAULT);
    return NULL;
}

int main(int argc, char **argv)
{
    static struct neat_flow_operations ops;
    pthread_t thread;
    struct neat_ctx *ctx = neat_init_ctx();
    struct neat_flow *flow = neat_new_flow(ctx);

    size = (uint32_t)atoi(argv[argc - 1]);
    ops.on_writable = send_and_close;
    ops.on_error = ops.on_close = leave;
    if (!uv_loop_alive(neat_get_event_loop(ctx)) || neat_set_property(ctx, flow, argv[1]) ||
        neat_set_operations(ctx, flow, &ops) || neat_open(ctx, flow, "localhost", 7000, NULL, 0))
        return 99;
    if (getenv("THREAD"))
        return pthread_create(&thread, NULL, run, ctx) || pthread_join(thread, NULL);
    run(ctx);
    return 99;
}
