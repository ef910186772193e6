/* Ending flows, and freeing them and their context. */
#include <stdlib.h>

#include "layer.h"

static void flow_free(struct neat_flow *flow)
{
    properties_free(flow->properties);
    for (int kind = NEAT_CERT_PEM; kind <= NEAT_CERT_KEY_PEM; kind++)
        free(flow->identity[kind]);
    free(flow->remote_host);
    free(flow);
}

void free_flows(struct flows *flows)
{
    for (struct neat_flow *flow; (flow = TAILQ_FIRST(flows));) {
        TAILQ_REMOVE(flows, flow, link);
        flow_free(flow);
    }
}

static void close_handle(uv_handle_t *handle, void *unused)
{
    (void)unused;
    if (!uv_is_closing(handle))
        uv_close(handle, NULL);
}

void context_destroy(struct neat_ctx *ctx)
{
    /* A close callback of the program may start another handle. */
    do {
        uv_walk(&ctx->loop, close_handle, NULL);
        uv_run(&ctx->loop, UV_RUN_ONCE);
    } while (uv_loop_close(&ctx->loop) == UV_EBUSY);
    free_flows(&ctx->flows);
    free_flows(&ctx->closed);
    free_flows(&ctx->closed_earlier);
    free(ctx);
}

void context_destroy_if_idle(struct neat_ctx *ctx)
{
    if (ctx->is_running || ctx->is_dispatching)
        uv_stop(&ctx->loop);
    else
        context_destroy(ctx);
}

void flow_end(struct neat_flow *flow)
{
    struct neat_ctx *ctx = flow->ctx;
    if (flow->stage == CLOSED)
        return;
    initiate_timer_stop(flow);
    host_let_go(&ctx->host, &flow->native);
    flow_set_connecting(flow, false);
    flow_set_ready(flow, false);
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
        flow->ops.on_close(flow_ops(flow, NEAT_OK));
    ctx->is_dispatching = was_dispatching;
    if (ctx->is_freed && !was_freed)
        context_destroy_if_idle(ctx);
}
