/* The native callbacks. They note what happened, for dispatch.c to tell the program. */
#include <string.h>

#include "layer.h"

static struct neat_flow *woken(struct taps_flow_operations *ops)
{
    flow_set_ready(ops->userData, true);
    return ops->userData;
}

static void copy_fact(struct neat_flow *flow, const char *name, const char *native_name)
{
    char value[256];
    host_text(&flow->ctx->host, flow->native, native_name, value, sizeof value);
    if (*value)
        property_put_string(flow, name, value);
}

static void note_established(struct neat_flow *flow)
{
    char transport[64];
    host_text(&flow->ctx->host, flow->native, "transport", transport, sizeof transport);
    flow->stack = transports_stack(transport);
    property_put_string(flow, "transport", transport);
    property_put_number(flow, "port", flow->port);
    if (flow->low_watermark)
        options_apply_watermark(flow);
    flow->news.is_connected = true;
    /* The datagram that made the flow is read before anything is written. */
    flow->news.is_writable = flow->is_client || !is_datagram(flow);
    flow_set_ready(flow, true);
    notes_subscribe(flow);
}

static taps_error_code connected(struct taps_flow_operations *ops)
{
    /* A stream that a QUIC server adds comes here too, with the userData of a flow that may be gone. */
    struct neat_ctx *ctx = (struct neat_ctx *)host_of(ops->ctx);
    struct neat_flow *flow = TAILQ_FIRST(&ctx->connecting);
    while (flow && flow->native != ops->flow)
        flow = TAILQ_NEXT(flow, connecting_link);
    if (!flow) {
        host_drop(&ctx->host, ops->flow);
        return TAPS_OK;
    }
    flow_set_connecting(flow, false);
    copy_fact(flow, "domain_name", "domain_name");
    copy_fact(flow, "remote_ip", "remoteAddress");
    copy_fact(flow, "local_ip", "localAddress");
    copy_fact(flow, "interface", "interface");
    note_established(flow);
    return TAPS_OK;
}

static void inherit(struct neat_flow_operations *to, const struct neat_flow_operations *from)
{
    to->connection_id = from->connection_id;
    to->preconnection_id = from->preconnection_id;
    to->clone_id = from->clone_id;
    to->parent_id = from->parent_id;
    to->rendezvous_id = from->rendezvous_id;
    to->userData = from->userData;
    to->on_connected = from->on_connected;
    to->on_readable = from->on_readable;
    to->on_writable = from->on_writable;
    to->on_close = from->on_close;
    to->on_error = from->on_error;
}

static taps_error_code accepted(struct taps_flow_operations *ops)
{
    struct neat_flow *listener = ops->userData;
    struct host *host = &listener->ctx->host;
    if (!listener->native) {
        host_drop(host, ops->flow);
        return TAPS_OK;
    }
    struct neat_flow *flow = flow_make(listener->ctx, ops->flow);
    if (!flow)
        return TAPS_OK;
    char address[128];
    host_text(host, flow->native, "remoteAddress", address, sizeof address);
    inherit(&flow->ops, &listener->ops);
    flow->stage = CONNECTING;
    flow->port = listener->port;
    flow->low_watermark = listener->low_watermark;
    flow->remote_host = strdup(address);
    property_put_string(flow, "address", address);
    property_put_string(flow, "interface", "(unknown)");
    note_established(flow);
    return TAPS_OK;
}

static taps_error_code readable(struct taps_flow_operations *ops)
{
    flow_fetch(woken(ops));
    return TAPS_OK;
}

static taps_error_code writable(struct taps_flow_operations *ops)
{
    woken(ops)->news.is_writable = true;
    return TAPS_OK;
}

static taps_error_code drained(struct taps_flow_operations *ops)
{
    struct neat_flow *flow = woken(ops);
    flow->is_draining = false;
    flow->news.has_drained = true;
    return TAPS_OK;
}

static taps_error_code moved(struct taps_flow_operations *ops)
{
    woken(ops)->news.has_moved = true;
    return TAPS_OK;
}

static taps_error_code unreachable(struct taps_flow_operations *ops)
{
    struct neat_flow *flow = woken(ops);
    host_check(&flow->ctx->host, ops->status);
    flow->news.is_unreachable = true;
    return TAPS_OK;
}

static void not_sent(struct taps_flow_operations *ops, int context, const unsigned char *unsent)
{
    struct neat_flow *flow = woken(ops);
    int64_t length = host_number(&flow->ctx->host, ops->flow, "unsentLength");
    inbox_add(&flow->unsent, unsent, length < 0 ? 0 : (size_t)length, context);
}

static void slow_down(struct taps_flow_operations *ops, int ecn, uint32_t rate)
{
    struct news *news = &woken(ops)->news;
    news->has_slowdown = true;
    news->ecn = ecn;
    news->slower_rate = rate;
}

static void speed_up(struct taps_flow_operations *ops, uint32_t rate)
{
    struct news *news = &woken(ops)->news;
    news->has_rate_hint = true;
    news->higher_rate = rate;
}

static taps_error_code ended(struct taps_flow_operations *ops)
{
    struct neat_flow *flow = woken(ops);
    flow->news.failure = host_check(&flow->ctx->host, ops->status);
    while (flow->stack && inbox_fetch(&flow->inbox, ops->ctx, ops->flow))
        continue;
    flow->inbox.has_ended |= ops->status == TAPS_OK;
    flow->native = NULL;
    flow_set_connecting(flow, false);
    return TAPS_OK;
}

void notes_subscribe(struct neat_flow *flow)
{
    if (!flow->native)
        return;
    const struct neat_flow_operations *wanted = &flow->ops;
    struct taps_flow_operations ops = {.userData = flow, .on_close = ended};
    ops.on_connected = flow->stage == LISTENING ? accepted : connected;
    if (flow->stage != LISTENING) {
        ops.on_all_written = flow->is_draining ? drained : NULL;
        ops.on_send_failure = wanted->on_send_failure ? not_sent : NULL;
    }
    if (flow->stack) {
        bool has_room = !flow->inbox.first && !flow->inbox.has_ended;
        ops.on_readable = has_room && flow_wants_input(flow) ? readable : NULL;
        ops.on_writable = wanted->on_writable && !flow->is_shut ? writable : NULL;
        ops.on_network_status_changed = wanted->on_network_status_changed ? moved : NULL;
        ops.on_soft_error = is_datagram(flow) ? unreachable : NULL;
        ops.on_slowdown = wanted->on_slowdown ? slow_down : NULL;
        ops.on_rate_hint = wanted->on_rate_hint ? speed_up : NULL;
    }
    taps_set_operations(flow->ctx->host.taps, flow->native, &ops);
}
