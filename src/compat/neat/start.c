/* neat_open and neat_accept: from NEAT's properties and defaults to native ones. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "layer.h"

static char kind_of(const struct neat_flow *flow, const char *name)
{
    return json_kind(property_value(property_get(flow, name)));
}

static bool is_secure(const struct neat_flow *flow)
{
    struct json value = property_value(property_get(flow, "security"));
    return value.start && json_kind(value) != 'f' && json_kind(value) != 'n';
}

/* Adds a default, which gives way to what the program has set under the native name. */
static void add_default(struct text *json, const struct neat_flow *flow, const char *name, const char *value)
{
    if (!property_get(flow, name).start) {
        text_key(json, name);
        text_add(json, "{\"value\": %s, \"precedence\": 0}", value);
    }
}

static void add_as_set(struct text *json, const char *name, struct json value)
{
    if (value.start) {
        text_key(json, name);
        text_add(json, "%.*s", value.length, value.start);
    }
}

static struct text common_properties(const struct neat_flow *flow)
{
    struct text json = {0};
    text_add(&json, "{\"allowHalfClose\": true, \"sendQueueLimit\": \"unlimited\"");
    if (is_secure(flow))
        /* NEAT sends no close_notify. */
        text_add(&json, ", \"security\": true, \"allowTruncation\": true");
    if (kind_of(flow, "multihoming") == 't')
        text_add(&json, ", \"multihoming\": \"prefer\"");
    /* NEAT's profiles match on names such as "reliable". */
    struct json transport = property_get(flow, "transport");
    if (json_is(property_value(transport), "reliable"))
        add_as_set(&json, "_transport", transport);
    return json;
}

static bool add_manager_socket(struct text *json, const char *name, const char *variable, const char *file)
{
    struct text path = {0};
    struct stat facts;
    if (secure_getenv(variable))
        text_add(&path, "%s", secure_getenv(variable));
    else if (secure_getenv("HOME"))
        text_add(&path, "%s/.neat/%s", secure_getenv("HOME"), file);
    bool is_there = path.bytes && stat(path.bytes, &facts) == 0 && S_ISSOCK(facts.st_mode);
    if (is_there) {
        text_key(json, name);
        text_quote(json, path.bytes);
    }
    free(path.bytes);
    return is_there;
}

/* Cuts `hosts` at its commas, and adds all but the first. */
static void add_other_hosts(struct text *json, char *hosts)
{
    char *rest = hosts;
    strsep(&rest, ",");
    if (!rest)
        return;
    text_add(json, ", \"remoteEndpoints\": [");
    for (char *host; (host = strsep(&rest, ", "));) {
        if (*host) {
            text_separate(json);
            text_quote(json, host);
        }
    }
    text_add(json, "]");
}

static taps_error_code configure_client(struct neat_flow *flow, char *hosts)
{
    struct text json = common_properties(flow);
    struct json delay = property_value(property_get(flow, "__he_delay"));
    add_as_set(&json, "raceDelay", delay);
    /* NEAT's race ends before the handshake; here it would start a second one. */
    if (!delay.start && !is_secure(flow))
        add_default(&json, flow, "raceDelay", "10");
    add_as_set(&json, "local_ips", property_get(flow, "local_ips"));
    if (is_secure(flow) && kind_of(flow, "verification") == 'f')
        text_add(&json, ", \"verification\": false");
    if (!property_get(flow, "policyManager").start &&
        add_manager_socket(&json, "policyManager", "NEAT_PM_SOCKET", "neat_pm_socket")) {
        add_manager_socket(&json, "policyFeedback", "NEAT_CIB_SOCKET", "neat_cib_socket");
        add_default(&json, flow, "policyTimeout", "3000");
    }
    add_other_hosts(&json, hosts);
    return host_set(&flow->ctx->host, flow->native, &json);
}

static taps_error_code connect_natively(struct neat_flow *flow, const struct transports *transports,
                                        char *hosts, const struct neat_tlv *tags, unsigned count)
{
    const struct neat_tlv *tag;
    TAPS_OPTARGS_DECLARE(3);
    if ((tag = find_tag(tags, count, NEAT_TAG_PRIORITY, NEAT_TYPE_FLOAT)))
        TAPS_OPTARG_FLOAT(TAPS_TAG_PRIORITY, flow->priority = tag->value.real);
    if ((tag = find_tag(tags, count, NEAT_TAG_FLOW_GROUP, NEAT_TYPE_INTEGER)))
        TAPS_OPTARG_INT(TAPS_TAG_FLOW_GROUP, tag->value.integer);
    if ((tag = find_tag(tags, count, NEAT_TAG_CC_ALGORITHM, NEAT_TYPE_STRING)) && tag->value.string)
        TAPS_OPTARG_STRING(TAPS_TAG_CC_ALGORITHM, tag->value.string);

    taps_error_code status = configure_client(flow, hosts);
    if (status == TAPS_OK)
        status = transports_apply(flow, flow->native, transports);
    if (status != TAPS_OK)
        return status;
    /* Plain UDP never gets to a second address, and NEAT listens on IPv4 only. */
    bool is_blind = !strncmp(transports->names[0], "UDP", 3) && !is_secure(flow);
    const char *host = is_blind && !strcmp(hosts, "localhost") ? "127.0.0.1" : hosts;
    return taps_open(flow->ctx->host.taps, flow->native, host, flow->port, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
}

/* Has on_error called from the loop. */
static neat_error_code fail_later(struct neat_flow *flow, taps_error_code status)
{
    host_let_go(&flow->ctx->host, &flow->native);
    flow->news.failure = status;
    flow_set_ready(flow, true);
    return NEAT_OK;
}

neat_error_code neat_open(struct neat_ctx *ctx, struct neat_flow *flow, const char *name, uint16_t port,
                          struct neat_tlv optional[], unsigned int opt_count)
{
    if (!is_usable(ctx, flow) || !name || flow->stage != UNOPENED)
        return NEAT_ERROR_BAD_ARGUMENT;
    flow->is_client = true;
    flow->port = port;
    flow->reads_whole_messages = json_is(property_value(property_get(flow, "transport_type")), "message");
    struct transports transports = transports_choose(flow, false);
    if (!transports.count)
        return NEAT_ERROR_UNABLE;

    char *hosts = strdup(name);
    taps_error_code status =
        hosts ? connect_natively(flow, &transports, hosts, optional, opt_count) : TAPS_ERROR_OUT_OF_MEMORY;
    free(hosts);
    neat_error_code result = flow_result(flow, status);
    if (result == NEAT_ERROR_BAD_ARGUMENT || result == NEAT_ERROR_OUT_OF_MEMORY) {
        flow->priority = 0.5f;
        return result;
    }
    flow->remote_host = strdup(name);
    flow->stage = CONNECTING;
    if (result != NEAT_OK)
        return fail_later(flow, status);
    flow_set_connecting(flow, true);
    notes_subscribe(flow);
    return NEAT_OK;
}

static taps_error_code bind_natively(const struct neat_flow *flow, struct taps_flow *native,
                                     const struct transports *transports, const char *local_name)
{
    TAPS_OPTARGS_DECLARE(1);
    if (local_name)
        TAPS_OPTARG_STRING(TAPS_TAG_LOCAL_NAME, local_name);
    taps_error_code status = transports_apply(flow, native, transports);
    if (status != TAPS_OK)
        return status;
    return taps_accept(flow->ctx->host.taps, native, flow->port, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
}

/* libtaps binds all transports or none; NEAT binds those that it can. */
static struct transports those_that_bind(struct neat_flow *flow, const struct transports *all,
                                         const char *local_name)
{
    struct host *host = &flow->ctx->host;
    struct transports bound = {0};
    for (int i = 0; i < all->count; i++) {
        struct taps_flow *probe = taps_copy_flow(host->taps, flow->native);
        if (bind_natively(flow, probe, &(struct transports){{all->names[i]}, 1}, local_name) == TAPS_OK)
            bound.names[bound.count++] = all->names[i];
        host_let_go(host, &probe);
        host_pass(host, TAPS_RUN_NOWAIT);
    }
    return bound;
}

static taps_error_code configure_listener(struct neat_flow *flow, const struct transports *transports)
{
    struct text json = common_properties(flow);
    /* Listeners for SCTP/UDP have one UDP port, and would get each other's packets. */
    if (!transports_has(transports, "SCTP/UDP"))
        add_default(&json, flow, "reusePort", "true");
    if (!property_get(flow, "idleTimeout").start)
        text_add(&json, ", \"idleTimeout\": \"disabled\"");
    if (kind_of(flow, "tproxy") == 't')
        text_add(&json, ", \"transparentProxy\": true");
    taps_error_code status = host_set(&flow->ctx->host, flow->native, &json);
    if (status == TAPS_OK && is_secure(flow))
        return identity_apply(flow);
    if (flow->identity[NEAT_CERT_PEM] || flow->identity[NEAT_CERT_KEY_PEM])
        log_say(TAPS_LOG_WARNING, "port %u has an identity but not \"security\", so it is not encrypted", flow->port);
    return status;
}

neat_error_code neat_accept(struct neat_ctx *ctx, struct neat_flow *flow, uint16_t port,
                            struct neat_tlv optional[], unsigned int opt_count)
{
    if (!is_usable(ctx, flow) || flow->stage != UNOPENED)
        return NEAT_ERROR_BAD_ARGUMENT;
    const struct neat_tlv *tag = find_tag(optional, opt_count, NEAT_TAG_LOCAL_NAME, NEAT_TYPE_STRING);
    const char *local_name = tag ? tag->value.string : NULL;
    struct transports transports = transports_choose(flow, true);
    if (!transports.count)
        return NEAT_ERROR_UNABLE;
    flow->port = port;
    taps_error_code status = configure_listener(flow, &transports);
    if (status == TAPS_OK)
        status = bind_natively(flow, flow->native, &transports, local_name);
    if (flow_result(flow, status) == NEAT_ERROR_BAD_ARGUMENT)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (status == TAPS_ERROR_IO && (transports = those_that_bind(flow, &transports, local_name)).count)
        status = host_check(&ctx->host, bind_natively(flow, flow->native, &transports, local_name));

    flow->stage = LISTENING;
    if (status != TAPS_OK)
        return fail_later(flow, status);
    if (!port)
        flow->port = (uint16_t)host_number(&ctx->host, flow->native, "port");
    property_put_number(flow, "port", flow->port);
    notes_subscribe(flow);
    return NEAT_OK;
}
