/* The calls that make and end a flow, and set its callbacks. */
#include "layer.h"

struct neat_flow *neat_new_flow(struct neat_ctx *ctx)
{
    return ctx && !ctx->is_freed ? flow_make(ctx, taps_new_flow(ctx->host.taps)) : NULL;
}

neat_error_code neat_close(struct neat_ctx *ctx, struct neat_flow *flow)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    flow_end(flow);
    return NEAT_OK;
}

neat_error_code neat_abort(struct neat_ctx *ctx, struct neat_flow *flow)
{
    if (is_usable(ctx, flow) && flow->native) {
        host_drop(&ctx->host, flow->native);
        flow->native = NULL;
    }
    return neat_close(ctx, flow);
}

neat_error_code neat_shutdown(struct neat_ctx *ctx, struct neat_flow *flow)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    if (flow->is_shut)
        return NEAT_OK;
    neat_error_code result = flow_result(flow, taps_shutdown(ctx->host.taps, flow->native));
    flow->is_shut = result == NEAT_OK;
    dispatch_rearm(flow);
    return result;
}

neat_error_code neat_set_operations(struct neat_ctx *ctx, struct neat_flow *flow,
                                    struct neat_flow_operations *ops)
{
    if (!is_usable(ctx, flow) || !ops)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (ops != &flow->ops) {
        flow->ops = *ops;
        flow->ops.transport_protocol = (int)flow->stack;
        flow->ops.ctx = ctx;
        flow->ops.flow = flow;
    }
    dispatch_rearm(flow);
    return NEAT_OK;
}

void set_ops_user_data(struct neat_flow_operations *ops, unsigned char *data)
{
    ops->userData = data;
}

unsigned char *get_ops_user_data(struct neat_flow_operations *ops)
{
    return ops->userData;
}
