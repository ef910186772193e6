/* The native callbacks of connections. They note what happened, for dispatch.c to tell the program. */
#include "layer.h"

static ct_connection_t *woken(struct taps_flow_operations *ops)
{
    set_ready(ops->userData, true);
    return ops->userData;
}

/* Says whether it has changed. */
static bool read_endpoint(struct endpoint *endpoint, struct taps_flow *flow, const char *address, const char *port,
                          bool is_any)
{
    struct endpoint now = {.port = (uint16_t)host_number(&library.host, flow, port), .is_resolved = true};
    host_text(&library.host, flow, address, now.address, sizeof now.address);
    if (is_any && *now.address)
        strcpy(now.address, strchr(now.address, ':') ? "::" : "0.0.0.0");
    bool has_changed = *now.address && (now.port != endpoint->port || strcmp(now.address, endpoint->address));
    if (has_changed)
        *endpoint = now;
    return has_changed;
}

static bool read_endpoints(ct_connection_t *connection)
{
    struct taps_flow *flow = connection->native;
    bool has_local_changed =
        read_endpoint(&connection->local.is, flow, "localAddress", "localPort", connection->is_bound_to_any);
    return read_endpoint(&connection->remote.is, flow, "remoteAddress", "remotePort", false) || has_local_changed;
}

static uint64_t read_length(ct_connection_t *connection, const char *name)
{
    int64_t length = host_number(&library.host, connection->native, name);
    return length < 0 || length >= UINT32_MAX ? CT_CONN_MSG_MAX_LEN_NOT_APPLICABLE : (uint64_t)length;
}

/* Copies the facts, since the native flow may be gone by the time that the program asks. */
static void note_established(ct_connection_t *connection)
{
    struct host *host = &library.host;
    struct taps_flow *flow = connection->native;
    char text[64];
    host_text(host, flow, "transport", text, sizeof text);
    connection->protocol = !strcmp(text, "QUIC")     ? CT_PROTOCOL_QUIC
                           : !strncmp(text, "UDP", 3) ? CT_PROTOCOL_UDP
                                                      : CT_PROTOCOL_TCP;
    if (connection->protocol == CT_PROTOCOL_QUIC) {
        host_text(host, flow, "groupId", text, UUID_SIZE);
        group_register(connection->group, text);
        /* A final message that came with initiating had to wait for the race to choose. */
        if (connection->has_sent_final)
            taps_shutdown(host->taps, flow);
    }
    host_text(host, flow, "direction", text, sizeof text);
    if (!strcmp(text, direction_name(CT_DIRECTION_UNIDIRECTIONAL_RECV)))
        connection->direction = CT_DIRECTION_UNIDIRECTIONAL_RECV;
    host_text(host, flow, "uuid", connection->uuid, sizeof connection->uuid);
    read_endpoints(connection);
    connection->sent_early_data = host_number(host, flow, "sentEarlyData") == 1;
    if (connection->group->total == 1) {
        ct_transport_properties_t *properties = connection->group->properties;
        properties->singular_transmission_msg_max_len = read_length(connection, "singularTransmissionMsgMaxLen");
        properties->send_message_max_len = read_length(connection, "sendMsgMaxLen");
        properties->recv_message_max_len = read_length(connection, "recvMsgMaxLen");
    }
    connection->is_up = true;
    set_ready(connection, true);
    notes_subscribe(connection);
}

static void note_stream_from_peer(struct group *group, struct taps_flow *flow, bool is_client)
{
    ct_connection_t *connection = connection_new(group, flow);
    if (!connection)
        return;
    connection->is_client = is_client;
    connection->is_from_peer = true;
    inbox_fetch(&connection->inbox, library.host.taps, flow);
    note_established(connection);
}

static taps_error_code connected(struct taps_flow_operations *ops)
{
    /* A stream that the server adds comes here too, with the userData of a connection that may be gone. */
    ct_connection_t *connection = TAILQ_FIRST(&library.connecting);
    while (connection && connection->native != ops->flow)
        connection = TAILQ_NEXT(connection, connecting_link);
    if (connection) {
        set_connecting(connection, false);
        note_established(connection);
        return TAPS_OK;
    }
    char id[UUID_SIZE];
    host_text(&library.host, ops->flow, "groupId", id, sizeof id);
    note_stream_from_peer(library.host.is_ending ? NULL : group_find(id), ops->flow, true);
    return TAPS_OK;
}

taps_error_code notes_accepted(struct taps_flow_operations *ops)
{
    ct_listener_t *listener = ops->userData;
    char id[UUID_SIZE], uuid[UUID_SIZE];
    host_text(&library.host, ops->flow, "groupId", id, sizeof id);
    host_text(&library.host, ops->flow, "uuid", uuid, sizeof uuid);
    bool is_first = !strcmp(id, uuid);
    if (library.host.is_ending || (is_first && listener->is_closed)) {
        host_drop(&library.host, ops->flow);
        return TAPS_OK;
    }
    struct group *group = group_find(id);
    if (!group)
        group = group_new(listener->properties, &listener->connection_callbacks);
    if (!is_first) {
        note_stream_from_peer(group, ops->flow, false);
        return TAPS_OK;
    }
    ct_connection_t *connection = connection_new(group, ops->flow);
    if (connection) {
        connection->listener = listener;
        listener->holds++;
        note_established(connection);
    }
    return TAPS_OK;
}

static taps_error_code readable(struct taps_flow_operations *ops)
{
    ct_connection_t *connection = woken(ops);
    connection->quiet_ms = 0;
    inbox_fetch(&connection->inbox, ops->ctx, ops->flow);
    return TAPS_OK;
}

static taps_error_code network_changed(struct taps_flow_operations *ops)
{
    if (read_endpoints(ops->userData))
        woken(ops)->has_moved = true;
    return TAPS_OK;
}

static taps_error_code soft_error(struct taps_flow_operations *ops)
{
    woken(ops)->has_soft_error = true;
    return TAPS_OK;
}

static void sent(struct taps_flow_operations *ops, int number)
{
    note_departure(woken(ops), number, 0);
}

static void expired(struct taps_flow_operations *ops, int number)
{
    note_departure(woken(ops), number, -ETIME);
}

static void not_sent(struct taps_flow_operations *ops, int number, const unsigned char *unsent)
{
    (void)unsent;
    note_departure(woken(ops), number, ops->status == TAPS_OK ? -EIO : errno_of(ops->status));
}

static taps_error_code ended(struct taps_flow_operations *ops)
{
    ct_connection_t *connection = woken(ops);
    if (connection->failure == TAPS_OK)
        connection->failure = host_check(&library.host, ops->status);
    bool may_be_security = ops->status == TAPS_ERROR_SECURITY || ops->status == TAPS_ERROR_REMOTE ||
                           ops->status == TAPS_ERROR_TIMED_OUT;
    if (connection->is_secure && !connection->is_up && may_be_security)
        log_say(TAPS_LOG_ERROR,
                "%s. For a private certificate, call ct_security_parameters_set_verification or set SSL_CERT_FILE. "
                "To verify nothing and use TCP and UDP in the clear, as CTaps does, compile with -DCTAPS_UNPROTECTED",
                taps_last_error(ops->ctx));
    while (connection->is_up && !connection->is_ending && inbox_fetch(&connection->inbox, ops->ctx, ops->flow))
        continue;
    connection->native = NULL;
    set_connecting(connection, false);
    return TAPS_OK;
}

void notes_subscribe(ct_connection_t *connection)
{
    struct taps_flow_operations ops = {
        .userData = connection,
        .on_connected = connected,
        .on_readable = has_room_to_receive(connection) ? readable : NULL,
        .on_network_status_changed = network_changed,
        .on_soft_error = soft_error,
        .on_sent = sent,
        .on_expired = expired,
        .on_send_failure = not_sent,
        .on_close = ended,
    };
    if (connection->native)
        taps_set_operations(library.host.taps, connection->native, &ops);
}
