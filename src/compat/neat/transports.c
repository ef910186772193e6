/* From NEAT's `transport` property to a native list. */
#include <string.h>

#include "layer.h"

/* In the order for a listener: of two that need one port the first gets it, and MPTCP serves TCP too. */
static const struct {
    const char *native;
    neat_protocol_stack_type stack;
    const char *spellings[6];
} known[] = {
    {"MPTCP", NEAT_STACK_MPTCP, {"MPTCP"}},
    {"TCP", NEAT_STACK_TCP, {"TCP"}},
    {"SCTP", NEAT_STACK_SCTP, {"SCTP"}},
    {"QUIC", NEAT_STACK_TCP, {"QUIC"}},
    {"UDP", NEAT_STACK_UDP, {"UDP"}},
    {"UDP-Lite", NEAT_STACK_UDPLITE, {"UDPlite", "UDPLite", "UDP-Lite", "UDP-lite", "UDPLITE"}},
    {"SCTP/UDP", NEAT_STACK_SCTP_UDP, {"SCTP/UDP"}},
};
enum { KNOWN = sizeof known / sizeof *known };

neat_protocol_stack_type transports_stack(const char *name)
{
    for (int i = 0; i < KNOWN; i++)
        if (!strcmp(name, known[i].native))
            return known[i].stack;
    return NEAT_STACK_TCP;
}

bool transports_has(const struct transports *list, const char *name)
{
    for (int i = 0; i < list->count; i++)
        if (!strcmp(list->names[i], name))
            return true;
    return false;
}

static void add(struct transports *list, const char *name)
{
    if (!transports_has(list, name))
        list->names[list->count++] = name;
}

static void add_defaults(struct transports *list, const struct neat_flow *flow)
{
    add(list, "TCP");
    add(list, "SCTP");
    if (json_kind(property_value(property_get(flow, "multihoming"))) == 't')
        add(list, "MPTCP");
}

/* `property` is a name, an array of them, or either as a "value", at any depth. */
static void add_named(struct transports *list, const struct neat_flow *flow, struct json property)
{
    struct json value = property_value(property), item = {0};
    while (json_kind(value) == '[' && json_next(value, NULL, &item))
        add_named(list, flow, item);
    if (json_is(value, "reliable"))
        add_defaults(list, flow);
    if (json_is(value, "WEBRTC"))
        log_say(TAPS_LOG_WARNING, "WebRTC is unavailable");
    for (int i = 0; i < KNOWN; i++)
        for (const char *const *spelling = known[i].spellings; *spelling; spelling++)
            if (json_is(value, *spelling))
                add(list, known[i].native);
}

struct transports transports_choose(const struct neat_flow *flow, bool is_listener)
{
    struct transports named = {0}, chosen = {0};
    struct json property = property_get(flow, "transport");
    if (property.start)
        add_named(&named, flow, property);
    else
        add_defaults(&named, flow);
    if (is_listener && !flow->properties) {
        add(&named, "UDP");
        add(&named, "UDP-Lite");
    }

    for (int i = 0; is_listener && i < KNOWN; i++)
        if (transports_has(&named, known[i].native))
            add(&chosen, known[i].native);
    for (int i = 0; !is_listener && i < named.count; i++) {
        neat_protocol_stack_type stack = transports_stack(named.names[i]);
        bool is_stream = stack == NEAT_STACK_TCP || stack == NEAT_STACK_MPTCP;
        if (stack != NEAT_STACK_SCTP_UDP && !(is_stream && flow->reads_whole_messages))
            add(&chosen, named.names[i]);
    }
    /* NEAT on Linux could not connect with it, so programs that list it first expect what follows. */
    if (transports_has(&named, "SCTP/UDP"))
        add(&chosen, "SCTP/UDP");
    if (!chosen.count)
        log_say(TAPS_LOG_WARNING, "no transport is available for %.*s", property.length, property.start);
    return chosen;
}

/* The highest, which is 1 unless it is given; a flow without the property has a default, 0. */
static int precedence(struct json property)
{
    struct json item = {0};
    int highest = property.start != NULL;
    while (json_kind(property) == '[' && json_next(property, NULL, &item))
        highest = precedence(item) > highest ? precedence(item) : highest;
    return json_kind(json_member(property, "precedence")) == '2' ? 2 : highest;
}

taps_error_code transports_apply(const struct neat_flow *flow, struct taps_flow *native,
                                 const struct transports *transports)
{
    enum { SCTP_STREAMS = 123 };
    struct text json = {0};
    text_add(&json, "{\"transport\": {\"value\": [");
    for (int i = 0; i < transports->count; i++) {
        text_separate(&json);
        text_quote(&json, transports->names[i]);
    }
    text_add(&json, "], \"precedence\": %d}", precedence(property_get(flow, "transport")));
    /* On QUIC, both ends would have to agree on the count. */
    if ((transports_has(transports, "SCTP") || transports_has(transports, "SCTP/UDP")) && !transports_has(transports, "QUIC"))
        text_add(&json, ", \"streamCount\": {\"value\": %d, \"precedence\": 0}", SCTP_STREAMS);
    return host_set(&flow->ctx->host, native, &json);
}
