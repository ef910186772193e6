/* The life of a connection, and the ways in which it ends. */
#include "layer.h"

/* How long a close waits for a silent QUIC peer's end, or for the framer: if a receive is pending, and if not. */
enum { TICK_MS = 100, WAIT_FOR_ANSWER_MS = 30000, WAIT_FOR_END_MS = 5000 };

ct_connection_t *connection_new(struct group *group, struct taps_flow *native)
{
    ct_connection_t *connection = group && native ? calloc(1, sizeof *connection) : NULL;
    if (!connection) {
        host_drop(&library.host, native);
        group_free_if_empty(group);
        return NULL;
    }
    connection->holds = 1;
    connection->native = native;
    connection->group = group;
    connection->callbacks = group->callbacks;
    connection->framer = group->framer;
    connection->priority = group->properties->conn_priority;
    connection->direction = group->properties->direction;
    connection->is_live = true;
    TAILQ_INIT(&connection->unsent);
    TAILQ_INIT(&connection->sent);
    STAILQ_INIT(&connection->arrivals);
    STAILQ_INIT(&connection->requests);
    TAILQ_INSERT_TAIL(&library.live, connection, live_link);
    TAILQ_INSERT_TAIL(&group->members, connection, group_link);
    group->total++;
    return connection;
}

void connection_release(ct_connection_t *connection)
{
    if (--connection->holds)
        return;
    clear_departures(connection);
    clear_arrivals(connection);
    free(connection->host);
    ct_message_free(connection->first_message);
    TAILQ_REMOVE(&connection->group->members, connection, group_link);
    group_free_if_empty(connection->group);
    free(connection);
}

void connection_stop_timer(ct_connection_t *connection)
{
    if (connection->timer)
        taps_stop_timer(library.host.taps, connection->timer);
    connection->timer = 0;
}

void connection_retire(ct_connection_t *connection)
{
    if (!connection->is_live)
        return;
    connection_stop_timer(connection);
    host_let_go(&library.host, &connection->native);
    set_connecting(connection, false);
    set_ready(connection, false);
    TAILQ_REMOVE(&library.live, connection, live_link);
    connection->is_live = false;
    connection->state = CT_CONN_STATE_CLOSED;
    connection->group->total -= !connection->is_announced;
    if (connection->listener)
        listener_release(connection->listener);
    connection->listener = NULL;
    if (connection->rival)
        connection->rival->rival = NULL;
    connection->rival = NULL;
    connection_release(connection);
}

void ct_connection_free(ct_connection_t *connection)
{
    if (!connection)
        return;
    connection->group->freed++;
    connection_retire(connection);
    clear_arrivals(connection);
    connection_release(connection);
}

static void start_ticking(ct_connection_t *connection);

void connection_close_now(ct_connection_t *connection)
{
    if (connection->state == CT_CONN_STATE_ESTABLISHED)
        connection->state = CT_CONN_STATE_CLOSING;
    if (!connection->native || connection->is_ending)
        return;
    if (connection->encoding && connection->quiet_ms < WAIT_FOR_END_MS) {
        connection->after_encoding = connection_close_now;
        start_ticking(connection);
        return;
    }
    connection->is_ending = true;
    connection_stop_timer(connection);
    taps_close(library.host.taps, connection->native);
}

static void tick(struct taps_ctx *ctx, void *argument)
{
    ct_connection_t *connection = argument;
    (void)ctx;
    connection->quiet_ms += TICK_MS;
    uint32_t patience = STAILQ_EMPTY(&connection->requests) ? WAIT_FOR_END_MS : WAIT_FOR_ANSWER_MS;
    /* Once a stream has had its end of data, no event tells that the whole connection has closed. */
    bool is_cut_off = connection->inbox.has_ended && host_number(&library.host, connection->native, "canSend") != 1;
    if (is_cut_off || (connection->state == CT_CONN_STATE_CLOSING && connection->quiet_ms >= patience))
        connection_close_now(connection);
}

static void start_ticking(ct_connection_t *connection)
{
    if (!connection->timer && connection->native && !connection->is_ending)
        taps_start_timer(library.host.taps, TICK_MS, TICK_MS, tick, connection, &connection->timer);
}

void connection_meet_end(ct_connection_t *connection)
{
    bool may_answer = connection->protocol == CT_PROTOCOL_QUIC && ct_connection_can_send(connection);
    if (may_answer)
        start_ticking(connection);
    else
        connection_close_now(connection);
}

static void end_sending(ct_connection_t *connection)
{
    bool has_stream = connection->has_sent || host_number(&library.host, connection->native, "quic.streamId") >= 0;
    if (connection->protocol != CT_PROTOCOL_QUIC || !has_stream || !ct_connection_can_receive(connection))
        connection_close_now(connection);
    else
        taps_shutdown(library.host.taps, connection->native);
}

void ct_connection_close(ct_connection_t *connection)
{
    if (!connection || connection->state != CT_CONN_STATE_ESTABLISHED)
        return;
    connection->state = CT_CONN_STATE_CLOSING;
    connection->quiet_ms = 0;
    if (connection->encoding)
        connection->after_encoding = end_sending;
    else
        end_sending(connection);
    start_ticking(connection);
}

void connection_abort(ct_connection_t *connection)
{
    if (connection->state == CT_CONN_STATE_CLOSED)
        return;
    connection->state = CT_CONN_STATE_CLOSED;
    connection->is_ending = true;
    connection->failure = TAPS_ERROR_CLOSED;
    connection_stop_timer(connection);
    if (connection->native)
        taps_abort(library.host.taps, connection->native);
}

void ct_connection_abort(ct_connection_t *connection)
{
    if (!connection || connection->state == CT_CONN_STATE_CLOSED)
        return;
    connection_abort(connection);
    if (connection->protocol == CT_PROTOCOL_QUIC && ct_connection_get_num_open_grouped_connections(connection))
        connection_retire(connection);
}

int ct_connection_set_priority(ct_connection_t *connection, uint8_t priority)
{
    if (!connection)
        return -EINVAL;
    connection->priority = priority;
    if (!connection->native)
        return 0;
    struct text json = {0};
    text_add(&json, "{\"connPriority\": %u", priority);
    return errno_of(host_check(&library.host, host_set(&library.host, connection->native, &json)));
}
