/* Calls the program, in NEAT's order, once in each iteration of the loop. */
#include <stdlib.h>

#include "layer.h"

/* Any callback may close the flow, and then no other follows. */
static void call(struct neat_flow *flow, neat_flow_operations_fx callback, neat_error_code status)
{
    if (callback && flow->stage == OPEN)
        callback(flow_ops(flow, status));
}

static bool has_data_to_offer(const struct neat_flow *flow)
{
    return flow->inbox.first && flow->ops.on_readable;
}

static bool has_met_the_end(const struct neat_flow *flow)
{
    return !flow->inbox.first && flow->inbox.has_ended && !flow->has_failed && flow_wants_input(flow);
}

/* libtaps has no on_writable after a shutdown; NEAT has. */
static bool is_writable_though_shut(const struct neat_flow *flow)
{
    return flow->is_shut && flow->native && !flow->is_draining && flow->ops.on_writable;
}

static void serve_output(struct neat_flow *flow, const struct news *news)
{
    if (!news->is_writable && !news->has_drained && !is_writable_though_shut(flow))
        return;
    if (!news->has_drained && !flow->is_draining && flow->native)
        call(flow, flow->ops.on_writable, NEAT_OK);
    if (flow->has_written && !flow->is_draining && !flow->is_shut && flow->ops.on_all_written) {
        flow->has_written = false;
        call(flow, flow->ops.on_all_written, NEAT_OK);
    }
}

static void serve_input(struct neat_flow *flow)
{
    if (flow->stage != OPEN)
        return;
    if (has_data_to_offer(flow)) {
        struct neat_flow_operations *ops = flow_ops(flow, NEAT_OK);
        if (is_sctp(flow))
            ops->stream_id = (uint16_t)flow->inbox.first->label;
        ops->on_readable(ops);
    } else if (has_met_the_end(flow)) {
        flow_end(flow);
    }
}

static void serve_notices(struct neat_flow *flow, const struct news *news)
{
    struct neat_flow_operations *ops = &flow->ops;
    for (struct inbox_entry *entry; (entry = inbox_pop(&flow->unsent)); free(entry))
        if (ops->on_send_failure)
            ops->on_send_failure(flow_ops(flow, NEAT_ERROR_IO), entry->label, entry->bytes);
    if (news->has_slowdown && ops->on_slowdown && flow->stage == OPEN)
        ops->on_slowdown(flow_ops(flow, NEAT_OK), news->ecn, news->slower_rate);
    if (news->has_rate_hint && ops->on_rate_hint && flow->stage == OPEN)
        ops->on_rate_hint(flow_ops(flow, NEAT_OK), news->higher_rate);
    if (news->has_moved)
        call(flow, ops->on_network_status_changed, NEAT_OK);
    if (news->is_unreachable)
        call(flow, ops->on_error, NEAT_ERROR_INTERNAL);
}

static void report_no_start(struct neat_flow *flow, taps_error_code failure)
{
    neat_error_code status = flow->stage == LISTENING         ? NEAT_ERROR_IO
                             : failure == TAPS_ERROR_DNS      ? NEAT_ERROR_DNS
                             : failure == TAPS_ERROR_SECURITY ? NEAT_ERROR_SECURITY
                                                              : NEAT_ERROR_UNABLE;
    flow_end(flow);
    if (flow->ops.on_error)
        flow->ops.on_error(flow_ops(flow, status));
}

static void report_failure(struct neat_flow *flow, taps_error_code failure)
{
    flow->has_failed = true;
    if (failure == TAPS_ERROR_TIMED_OUT && flow->ops.on_timeout) {
        call(flow, flow->ops.on_timeout, NEAT_OK);
    } else if (failure == TAPS_ERROR_REMOTE) {
        call(flow, flow->ops.on_aborted, NEAT_OK);
        call(flow, flow->ops.on_error, flow->is_draining ? NEAT_ERROR_IO : NEAT_ERROR_INTERNAL);
    } else {
        call(flow, flow->ops.on_error, failure == TAPS_ERROR_SECURITY ? NEAT_ERROR_SECURITY : NEAT_ERROR_IO);
    }
}

static void serve(struct neat_flow *flow)
{
    struct news news = flow->news;
    flow->news = (struct news){.failure = news.failure};
    if (news.is_late && !news.is_connected && !news.failure) {
        flow->timer_ops->ctx = flow->ctx;
        flow->timer_ops->flow = flow;
        if (flow->timer_ops->on_timeout)
            flow->timer_ops->on_timeout(flow->timer_ops);
        return;
    }
    if (news.is_connected) {
        flow->stage = OPEN;
        call(flow, flow->ops.on_connected, NEAT_OK);
        if (flow->ops.on_readable)
            flow_fetch(flow);
    } else if (flow->stage != OPEN && news.failure) {
        report_no_start(flow, news.failure);
        return;
    }
    serve_output(flow, &news);
    serve_input(flow);
    serve_notices(flow, &news);
    if (news.failure && !flow->has_failed && !has_data_to_offer(flow) && !has_met_the_end(flow))
        report_failure(flow, news.failure);
    dispatch_rearm(flow);
}

void dispatch_rearm(struct neat_flow *flow)
{
    if (flow->stage == UNOPENED)
        return;
    notes_subscribe(flow);
    bool has_failure_to_report = flow->news.failure && !flow->has_failed;
    if (flow->stage == OPEN && (has_data_to_offer(flow) || has_met_the_end(flow) ||
                                is_writable_though_shut(flow) || has_failure_to_report))
        flow_set_ready(flow, true);
}

void dispatch_ready_flows(struct neat_ctx *ctx)
{
    for (size_t left = ctx->ready_count; left && ctx->ready_count; left--) {
        struct neat_flow *flow = TAILQ_FIRST(&ctx->ready);
        flow_set_ready(flow, false);
        serve(flow);
    }
}
