/* From a preconnection to the properties and identities of a native flow. */
#include <inttypes.h>

#include "layer.h"

/* A value outside its enumeration becomes a name that libtaps refuses. */
#define NAME_OF(value, ...)                                                                        \
    ((size_t)(value) < sizeof(const char *[]){__VA_ARGS__} / sizeof(char *)                        \
         ? (const char *[]){__VA_ARGS__}[value]                                                    \
         : "out of range")

const char *capacity_profile_name(ct_capacity_profile_enum_t profile)
{
    return NAME_OF(profile, "default", "scavenger", "low latency/interactive", "low latency/non-interactive",
                   "constant-rate streaming", "capacity-seeking");
}

const char *direction_name(ct_direction_of_communication_enum_t direction)
{
    return NAME_OF(direction, "bidirectional", "unidirectional send", "unidirectional receive");
}

static void add_string(struct text *json, const char *name, const char *value)
{
    if (value) {
        text_key(json, name);
        text_quote(json, value);
    }
}

static void add_number(struct text *json, const char *name, uint64_t value, uint64_t unset)
{
    if (value != unset) {
        text_key(json, name);
        text_add(json, "%" PRIu64, value);
    }
}

static void add_flag(struct text *json, const char *name, bool is_on)
{
    if (is_on) {
        text_key(json, name);
        text_add(json, "true");
    }
}

static void add_preference(struct text *json, const char *name, ct_selection_preference_enum_t preference)
{
    if (preference != NO_PREFERENCE)
        add_string(json, name, NAME_OF(preference - PROHIBIT, "prohibit", "avoid", "ignore", "prefer", "require"));
}

/* For the preferences with which CTaps never excludes anything. */
static ct_selection_preference_enum_t softened(const ct_preconnection_t *from, ct_selection_preference_enum_t wish)
{
    return from->is_strict ? wish : wish == REQUIRE ? PREFER : wish == PROHIBIT ? AVOID : wish;
}

/* Both 0 and the greatest value mean none. */
static void add_limit(struct text *json, const char *name, uint64_t value)
{
    add_number(json, name, value == CT_CONN_RATE_UNLIMITED ? 0 : value, 0);
}

/* These two give 0 for none. */
static uint32_t timeout_ms(const ct_transport_properties_t *from)
{
    return from->conn_timeout_ms < UINT32_MAX ? from->conn_timeout_ms : 0;
}

static uint64_t keep_alive_ms(const ct_transport_properties_t *from)
{
    uint64_t ms = from->keep_alive_timeout_v2 ? from->keep_alive_timeout_v2 * 1000ull : from->keep_alive_timeout_ms;
    return ms < UINT32_MAX ? ms : 0;
}

/* Those that act on the connection; selection.c has dealt with the ones that only choose. */
static void add_properties(struct text *json, const ct_preconnection_t *preconnection)
{
    const ct_transport_properties_t *from = preconnection->properties;
    add_preference(json, "perMsgReliability", from->per_msg_reliability);
    add_preference(json, "softErrorNotify", softened(preconnection, from->soft_error_notify));
    add_preference(json, "activeReadBeforeSend", softened(preconnection, from->active_read_before_send));
    add_preference(json, "useTemporaryLocalAddress", softened(preconnection, from->use_temporary_local_address));
    if (from->multipath != CT_MULTIPATH_DISABLED)
        add_string(json, "multipath", NAME_OF(from->multipath, "disabled", "active", "passive"));
    if (from->multipath_policy != CT_MULTIPATH_POLICY_HANDOVER)
        add_string(json, "multipathPolicy", NAME_OF(from->multipath_policy, "handover", "interactive", "aggregate"));
    if (from->conn_capacity_profile != CT_CAPACITY_PROFILE_BEST_EFFORT)
        add_string(json, "connCapacityProfile", capacity_profile_name(from->conn_capacity_profile));
    add_string(json, "direction", direction_name(from->direction));
    add_flag(json, "advertisesAltaddr", from->advertises_alt_address_v2 > NO_PREFERENCE);
    add_flag(json, "isolateSession", from->isolate_session);
    if (from->recv_checksum_len <= UINT16_MAX)
        add_number(json, "recvChecksumLen", from->recv_checksum_len, CT_CONN_CHECKSUM_FULL_COVERAGE);
    add_number(json, "connPriority", from->conn_priority, CT_CONNECTION_DEFAULT_PRIORITY);
    add_number(json, "connTimeout", timeout_ms(from), 0);
    add_number(json, "keepAliveTimeout", keep_alive_ms(from), 0);
    add_limit(json, "minSendRate", from->min_send_rate);
    add_limit(json, "minRecvRate", from->min_recv_rate);
    add_limit(json, "maxSendRate", from->max_send_rate);
    add_limit(json, "maxRecvRate", from->max_recv_rate);
    add_limit(json, "groupConnLimit", from->group_conn_limit);
    if (from->user_timeout_enabled)
        add_number(json, "tcp.userTimeoutValue", from->user_timeout_value_ms, 0);
    if (!from->user_timeout_changeable)
        text_add(json, ", \"tcp.userTimeoutChangeable\": false");
}

static void add_idleness(struct text *json, const ct_preconnection_t *from)
{
    const ct_transport_properties_t *properties = from->properties;
    /* To CTaps, this is also QUIC's idle timeout, which pings would defeat. */
    bool idles_out = from->security && timeout_ms(properties);
    bool asks_for_pings = properties->keep_alive != NO_PREFERENCE || keep_alive_ms(properties);
    if (idles_out)
        add_number(json, "quic.idleTimeout", timeout_ms(properties), 0);
    add_preference(json, "keepAlive", idles_out && !asks_for_pings ? AVOID : softened(from, properties->keep_alive));
    add_string(json, "idleTimeout", "disabled");
}

static void add_security(struct text *json, const ct_security_parameters_t *from, bool is_listener)
{
    add_flag(json, "security", true);
    if (from->alpns.count) {
        text_add(json, ", \"alpn\": [");
        for (size_t i = 0; i < from->alpns.count; i++) {
            text_separate(json);
            text_quote(json, from->alpns.items[i]);
        }
        text_add(json, "]");
    }
    if (!from->skips_verification)
        add_string(json, "trustAnchors", from->trust_anchors);
    if (is_listener && from->ticket_key) {
        text_add(json, ", \"ticketKeys\": \"");
        for (size_t i = 0; i < from->ticket_key_length; i++)
            text_add(json, "%02x", from->ticket_key[i]);
        text_add(json, "\"");
    }
    if (is_listener)
        return;
    add_string(json, "serverName", from->server_name);
    add_string(json, "ticketStore", from->ticket_store);
    if (from->skips_verification)
        text_add(json, ", \"verification\": false");
}

/* False if its service is unknown. */
static bool add_endpoint(struct text *json, const char *host, const struct endpoint *endpoint)
{
    struct text both = {0};
    int port = endpoint_port(endpoint);
    text_add(&both, strchr(host, ':') ? "[%s]" : "%s", host);
    if (port > 0)
        text_add(&both, ":%d", port);
    text_separate(json);
    text_quote(json, both.bytes ? both.bytes : "");
    free(both.bytes);
    return port >= 0;
}

static bool add_local_endpoints(struct text *json, const ct_preconnection_t *from, bool is_listener)
{
    const struct endpoint *locals = from->locals, *end = locals + from->local_count, *local;
    bool is_known = true, are_all_addresses = from->local_count;
    text_add(json, ", \"pvd\": {");
    for (const struct named_preference *pvd = from->properties->pvds; pvd; pvd = pvd->next)
        add_preference(json, pvd->name, softened(from, pvd->preference));
    text_add(json, "}, \"interface\": {");
    for (const struct named_preference *named = from->properties->interfaces; named; named = named->next) {
        for (local = locals; local < end && !(local->name && !strcmp(local->name, named->name));)
            local++;
        if (local == end)
            add_preference(json, named->name, named->preference);
    }
    for (local = locals; local < end; local++) {
        are_all_addresses &= *local->address != '\0';
        if (local->name && strcmp(local->name, "any"))
            add_preference(json, local->name, REQUIRE);
    }
    text_add(json, "}");

    if (are_all_addresses) {
        text_add(json, ", \"local_ips\": [");
        for (local = locals; local < end; local++)
            is_known &= add_endpoint(json, local->address, local);
        text_add(json, "]");
    } else if (from->local_count && !is_listener) {
        int port = endpoint_port(locals);
        is_known = port >= 0;
        add_number(json, "localPort", (uint64_t)port, 0);
    }
    return is_known;
}

/* All but the first, which goes to taps_open. */
static bool add_remote_endpoints(struct text *json, const ct_preconnection_t *from)
{
    bool is_known = true;
    if (from->remote_count < 2)
        return true;
    text_add(json, ", \"remoteEndpoints\": [");
    for (const struct endpoint *remote = from->remotes + 1; remote < from->remotes + from->remote_count; remote++)
        is_known &= add_endpoint(json, remote->name ? remote->name : remote->address, remote);
    text_add(json, "]");
    return is_known;
}

static taps_error_code load_identities(struct taps_flow *flow, const struct strings *files)
{
    taps_error_code status = TAPS_OK;
    for (size_t i = 0; i < files->count && status == TAPS_OK; i += 2) {
        const char *key = files->items[i + 1];
        status = taps_secure_identity(library.host.taps, flow, files->items[i], key ? TAPS_CERT_PEM : TAPS_CERT_KEY_PEM);
        if (key && status == TAPS_OK)
            status = taps_secure_identity(library.host.taps, flow, key, TAPS_KEY_PEM);
    }
    return status;
}

taps_error_code translate(const ct_preconnection_t *from, bool is_listener, struct taps_flow *flow,
                          ct_protocol_enum_t *best)
{
    const ct_security_parameters_t *security = from->security;
    ct_selection_preference_enum_t zero_rtt = from->properties->zero_rtt_msg;
    bool takes_early_data = is_listener && security && security->ticket_key && zero_rtt == NO_PREFERENCE;
    struct text json = {0};
    text_add(&json, "{\"allowHalfClose\": true, \"sendQueueLimit\": \"unlimited\", ");
    *best = selection_add(&json, from, is_listener);
    add_properties(&json, from);
    add_preference(&json, "zeroRttMsg", takes_early_data ? PREFER : zero_rtt);
    add_idleness(&json, from);
    if (security)
        add_security(&json, security, is_listener);
    bool is_known = add_local_endpoints(&json, from, is_listener) && (is_listener || add_remote_endpoints(&json, from));
    if (*best == CT_PROTOCOL_ERROR)
        log_say(TAPS_LOG_WARNING, "none of TCP, UDP and QUIC fits the transport properties%s",
                security ? "" : "; QUIC needs security parameters");
    if (*best == CT_PROTOCOL_ERROR || !is_known) {
        free(json.bytes);
        return TAPS_ERROR_UNABLE;
    }
    taps_error_code status = host_set(&library.host, flow, &json);
    if (status == TAPS_OK && security)
        status = load_identities(flow, is_listener ? &security->server_files : &security->client_files);
    return host_check(&library.host, status);
}
