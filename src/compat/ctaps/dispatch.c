/* Calls the program about its connections, between native passes. */
#include "layer.h"

static void announce(ct_connection_t *connection)
{
    ct_listener_t *listener = connection->listener;
    if (listener && listener->is_closed)
        connection_abort(connection);
    if (connection->is_ending) {
        connection_retire(connection);
        return;
    }
    connection->state = CT_CONN_STATE_ESTABLISHED;
    connection->is_announced = true;
    connection->holds++;
    connection->listener = NULL;
    if (listener) {
        listener->has_accepted = true;
        CALL(listener->callbacks.connection_received, listener, connection);
        listener_release(listener);
        return;
    }
    attempt_win(connection);
    if (connection->is_from_peer)
        receiving_advance(connection);
    CALL(connection->callbacks.ready, connection);
}

static void finish(ct_connection_t *connection)
{
    ct_connection_callbacks_t *callbacks = &connection->callbacks;
    bool was_closing = connection->state == CT_CONN_STATE_CLOSING;
    connection->state = CT_CONN_STATE_CLOSED;
    if (connection->failure != TAPS_OK && connection->failure != TAPS_ERROR_CLOSED)
        receiving_fail(connection);
    if (connection->failure == TAPS_ERROR_TIMED_OUT && connection->is_announced && connection->is_live)
        CALL(callbacks->expired, connection);
    if (!connection->is_live)
        return;
    ct_connection_t *rival = connection->rival;
    connection_retire(connection);
    if (rival)
        attempt_begin(rival);
    else if (!connection->is_announced)
        CALL(callbacks->establishment_error, NULL);
    /* A program that asked to close and takes no errors still gets to free the connection. */
    else if (connection->failure == TAPS_OK || (was_closing && !callbacks->connection_error))
        CALL(callbacks->closed, connection);
    else
        CALL(callbacks->connection_error, connection);
}

static void serve_established(ct_connection_t *connection)
{
    bool has_moved = connection->has_moved, has_soft_error = connection->has_soft_error;
    connection->has_moved = connection->has_soft_error = false;
    sending_report(connection);
    receiving_advance(connection);
    if (has_moved && connection->is_live)
        CALL(connection->callbacks.path_change, connection);
    if (has_soft_error && connection->is_live)
        CALL(connection->callbacks.soft_error, connection);
    /* A callback may have run a pass, which brings more. */
    if (connection->is_ready || !connection->is_live)
        return;
    if (connection->inbox.has_ended && connection->native)
        connection_meet_end(connection);
}

static void serve(ct_connection_t *connection)
{
    connection->holds++;
    set_ready(connection, false);
    if (connection->is_up && !connection->is_announced)
        announce(connection);
    if (connection->is_live && connection->is_announced)
        serve_established(connection);
    if (connection->is_live && !connection->native && !connection->is_ready) {
        /* A clone that was ended with its group before it came up has nothing to report. */
        if (connection->is_ending && !connection->is_announced)
            connection_retire(connection);
        else
            finish(connection);
    }
    connection_release(connection);
}

void dispatch_ready_connections(void)
{
    ct_connection_t *connection;
    size_t count = 0;
    TAILQ_FOREACH(connection, &library.ready, ready_link)
        count++;
    while (count-- && !TAILQ_EMPTY(&library.ready))
        serve(TAILQ_FIRST(&library.ready));
}

void dispatch_if_up(ct_connection_t *connection)
{
    host_pass(&library.host, TAPS_RUN_NOWAIT);
    if (!connection->is_up)
        return;
    connection->holds++;
    announce(connection);
    connection_release(connection);
}
