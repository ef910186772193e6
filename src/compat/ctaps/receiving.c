/* From what was read, through the framer, to the program's requests. */
#include "layer.h"

static void deliver(ct_connection_t *connection)
{
    /* A callback that asks for the next message gets it after it returns, so the stack stays flat. */
    if (connection->is_delivering)
        return;
    connection->holds++;
    connection->is_delivering = true;
    while (!STAILQ_EMPTY(&connection->arrivals) && !STAILQ_EMPTY(&connection->requests)) {
        ct_receive_callbacks_t callbacks = pop_request(connection);
        struct arrival *arrival = pop_arrival(connection);
        ct_message_context_t context = context_on(connection, arrival->properties);
        context.receive_context = callbacks.per_receive_context;
        CALL(callbacks.receive_callback, connection, arrival->message, &context);
        ct_message_free(arrival->message);
        free(arrival);
    }
    connection->is_delivering = false;
    notes_subscribe(connection);
    connection_release(connection);
}

static void take_decoded(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context)
{
    struct arrival *arrival = message ? malloc(sizeof *arrival) : NULL;
    if (arrival) {
        arrival->message = message;
        arrival->properties = context ? context->properties : DEFAULT_MESSAGE_PROPERTIES;
        push_arrival(connection, arrival);
    } else if (message) {
        ct_message_free(message);
        connection_abort(connection);
    }
    ct_message_context_free(context);
    deliver(connection);
}

void receiving_advance(ct_connection_t *connection)
{
    for (struct inbox_entry *entry; connection->state != CT_CONN_STATE_CLOSED && (entry = inbox_pop(&connection->inbox));) {
        ct_message_t *message = ct_message_new_with_content((const char *)entry->bytes, entry->length);
        free(entry);
        connection->incoming = context_on(connection, DEFAULT_MESSAGE_PROPERTIES);
        if (!message)
            connection_abort(connection);
        else if (connection->framer.decode_data)
            CALL(connection->framer.decode_data, connection, message, &connection->incoming, take_decoded);
        else
            take_decoded(connection, message, NULL);
    }
    notes_subscribe(connection);
}

int ct_receive_message(ct_connection_t *connection, const ct_receive_callbacks_t *callbacks)
{
    if (!connection || !callbacks)
        return -EINVAL;
    struct request *request = malloc(sizeof *request);
    if (!request)
        return -ENOMEM;
    request->callbacks = *callbacks;
    STAILQ_INSERT_TAIL(&connection->requests, request, link);
    deliver(connection);
    return 0;
}

void receiving_fail(ct_connection_t *connection)
{
    struct request *request;
    size_t count = 0;
    STAILQ_FOREACH(request, &connection->requests, link)
        count++;
    /* A callback may ask again, or free the connection. */
    while (count-- && !STAILQ_EMPTY(&connection->requests)) {
        ct_receive_callbacks_t callbacks = pop_request(connection);
        ct_message_context_t context = context_on(connection, DEFAULT_MESSAGE_PROPERTIES);
        context.receive_context = callbacks.per_receive_context;
        CALL(callbacks.receive_error, connection, &context, taps_strerror(connection->failure));
    }
}
