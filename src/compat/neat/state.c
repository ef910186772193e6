/* A flow's state and its place in the context's lists, which every other file may use. */
#include <stdlib.h>

#include "layer.h"

struct neat_flow_operations *flow_ops(struct neat_flow *flow, neat_error_code status)
{
    flow->ops.status = status;
    flow->ops.stream_id = (uint16_t)NEAT_INVALID_STREAM;
    flow->ops.transport_protocol = (int)flow->stack;
    flow->ops.ctx = flow->ctx;
    flow->ops.flow = flow;
    return &flow->ops;
}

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
    flow_ops(flow, NEAT_OK);
    TAILQ_INSERT_HEAD(&ctx->flows, flow, link);
    return flow;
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

bool flow_wants_input(const struct neat_flow *flow)
{
    const struct neat_flow_operations *ops = &flow->ops;
    return ops->on_readable ||
           (is_sctp(flow) && (ops->on_close || ops->on_network_status_changed || ops->on_send_failure));
}

void flow_fetch(struct neat_flow *flow)
{
    struct inbox *inbox = &flow->inbox;
    /* Programs take a read of no bytes for the end, so an empty datagram is dropped. */
    if (!inbox->first && inbox_fetch(inbox, flow->ctx->host.taps, flow->native) && inbox->first &&
        !inbox->first->length)
        free(inbox_pop(inbox));
}

static void stay_awake(uv_idle_t *handle)
{
    (void)handle;
}

void flow_set_ready(struct neat_flow *flow, bool is_ready)
{
    struct neat_ctx *ctx = flow->ctx;
    if (flow->is_ready == is_ready)
        return;
    flow->is_ready = is_ready;
    if (is_ready) {
        TAILQ_INSERT_TAIL(&ctx->ready, flow, ready_link);
        if (ctx->ready_count++ == 0)
            uv_idle_start(&ctx->hurry, stay_awake);
    } else {
        TAILQ_REMOVE(&ctx->ready, flow, ready_link);
        if (--ctx->ready_count == 0)
            uv_idle_stop(&ctx->hurry);
    }
}

void flow_set_connecting(struct neat_flow *flow, bool is_connecting)
{
    if (is_connecting && !flow->is_connecting)
        TAILQ_INSERT_TAIL(&flow->ctx->connecting, flow, connecting_link);
    if (!is_connecting && flow->is_connecting)
        TAILQ_REMOVE(&flow->ctx->connecting, flow, connecting_link);
    flow->is_connecting = is_connecting;
}
