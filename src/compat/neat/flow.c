/* Making and ending flows. */
#include <stdlib.h>

#include "layer.h"

struct neat_flow *flow_make(struct neat_ctx *ctx, struct taps_flow *native)
{
    struct neat_flow *flow = native ? calloc(1, sizeof *flow) : NULL;
    if (!flow) {
        host_drop(&ctx->host, native);
        return NULL;
    }
    flow->ctx = ctx;
    flow->native = native;
    flow->priority = 0.5f;
    dispatch_ops(flow, NEAT_OK);
    TAILQ_INSERT_HEAD(&ctx->flows, flow, link);
    return flow;
}

struct neat_flow *neat_new_flow(struct neat_ctx *ctx)
{
    return ctx && !ctx->is_freed ? flow_make(ctx, taps_new_flow(ctx->host.taps)) : NULL;
}

void flow_end(struct neat_flow *flow)
{
    struct neat_ctx *ctx = flow->ctx;
    if (flow->stage == CLOSED)
        return;
    host_let_go(&ctx->host, &flow->native);
    notes_set_connecting(flow, false);
    dispatch_set_ready(flow, false);
    inbox_clear(&flow->inbox);
    inbox_clear(&flow->unsent);
    if (flow->stage != OPEN) {
        flow->stage = RETIRED;
        return;
    }
    flow->stage = CLOSED;
    TAILQ_REMOVE(&ctx->flows, flow, link);
    TAILQ_INSERT_TAIL(&ctx->closed, flow, link);
    /* Keeps the context's memory if on_close frees it. */
    bool was_dispatching = ctx->is_dispatching, was_freed = ctx->is_freed;
    ctx->is_dispatching = true;
    if (flow->ops.on_close)
        flow->ops.on_close(dispatch_ops(flow, NEAT_OK));
    ctx->is_dispatching = was_dispatching;
    if (ctx->is_freed && !was_freed)
        context_destroy_if_idle(ctx);
}

void flow_free(struct neat_flow *flow)
{
    properties_free(flow->properties);
    for (int kind = NEAT_CERT_PEM; kind <= NEAT_CERT_KEY_PEM; kind++)
        free(flow->identity[kind]);
    free(flow->remote_host);
    free(flow);
}

neat_error_code flow_result(struct neat_flow *flow, taps_error_code status)
{
    if (!flow->native)
        return NEAT_ERROR_IO;
    host_check(&flow->ctx->host, status);
    /* The codes up to this one have the same numbers. */
    bool is_shared = status <= TAPS_ERROR_OUT_OF_MEMORY && status != TAPS_ERROR_REMOTE;
    return is_shared ? (neat_error_code)status : NEAT_ERROR_IO;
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
