/* The calls that set one option of a flow. */
#define NEAT_RELEASED_SYMBOLS_
#include "layer.h"

static neat_error_code set(struct neat_flow *flow, struct text *json)
{
    return flow_result(flow, host_set(&flow->ctx->host, flow->native, json));
}

neat_error_code neat_change_timeout(struct neat_ctx *ctx, struct neat_flow *flow, unsigned int seconds)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    if (is_datagram(flow))
        return NEAT_ERROR_UNABLE;
    return flow_result(flow, taps_change_timeout(ctx->host.taps, flow->native, seconds));
}

neat_error_code neat_set_primary_dest(struct neat_ctx *ctx, struct neat_flow *flow, const char *name)
{
    if (!is_usable(ctx, flow) || !name)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (!is_sctp(flow))
        return NEAT_ERROR_UNABLE;
    struct text json = {0};
    text_add(&json, "{\"sctp.primaryAddress\": ");
    text_quote(&json, name);
    return set(flow, &json);
}

static void add_coverage(struct text *json, const char *name, unsigned coverage)
{
    enum { HEADER = 8 };
    text_key(json, name);
    if (coverage)
        text_add(json, "%u", coverage > HEADER ? coverage - HEADER : 0);
    else
        text_quote(json, "full");
}

neat_error_code neat_set_checksum_coverage(struct neat_ctx *ctx, struct neat_flow *flow,
                                           unsigned int send_coverage, unsigned int receive_coverage)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    if (flow->stack != NEAT_STACK_UDPLITE)
        return flow->stack == NEAT_STACK_UDP ? NEAT_OK : NEAT_ERROR_UNABLE;
    struct text json = {0};
    text_add(&json, "{");
    add_coverage(&json, "msgChecksumLen", send_coverage);
    add_coverage(&json, "recvChecksumLen", receive_coverage);
    return set(flow, &json);
}

neat_error_code neat_set_qos(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t qos)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    struct text json = {0};
    text_add(&json, "{\"dscp\": %d", qos & 0x3f);
    neat_error_code result = set(flow, &json);
    if (result == NEAT_OK)
        flow->qos = qos;
    return result;
}

int neat_get_qos(struct neat_ctx *ctx, struct neat_flow *flow)
{
    return is_usable(ctx, flow) ? flow->qos : -1;
}

neat_error_code neat_set_ecn_v2(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t ecn)
{
    /* neat_write marks each datagram for the last. */
    static const char *const names[] = {"not-ect", "ect1", "ect0", "ect0"};
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    struct text json = {0};
    text_add(&json, "{\"ecn\": \"%s\"", names[ecn & ECN_CE]);
    neat_error_code result = set(flow, &json);
    if (result == NEAT_OK)
        flow->ecn = ecn & ECN_CE;
    return result;
}

neat_error_code neat_set_ecn(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t ecn)
{
    return ecn < ECN_CE ? neat_set_ecn_v2(ctx, flow, ecn) : NEAT_ERROR_BAD_ARGUMENT;
}

neat_error_code options_apply_watermark(struct neat_flow *flow)
{
    int fd = neat_get_socket_fd(flow);
    if (!is_tcp(flow) || fd < 0)
        return NEAT_ERROR_UNABLE;
    bool has_failed = setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &flow->low_watermark, sizeof(uint32_t));
    return has_failed ? NEAT_ERROR_IO : NEAT_OK;
}

neat_error_code neat_set_low_watermark(struct neat_ctx *ctx, struct neat_flow *flow, uint32_t watermark)
{
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    flow->low_watermark = watermark;
    return flow->stack ? options_apply_watermark(flow) : NEAT_OK;
}

neat_error_code neat_send_remote_parameters(struct neat_ctx *ctx, struct neat_flow *flow, char *params)
{
    (void)ctx, (void)flow, (void)params;
    log_say(TAPS_LOG_WARNING, "WebRTC is unavailable");
    return NEAT_ERROR_UNABLE;
}
