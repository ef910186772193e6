/* Attempts to connect. libtaps never races a secure transport against one in the clear, as CTAPS_UNPROTECTED
 * needs. So that takes two attempts, with the race between them here. */
#include "layer.h"

enum { RACE_DELAY_MS = 250 };

static taps_error_code prepare(const ct_preconnection_t *preconnection, ct_connection_t *connection)
{
    const struct endpoint *remote = preconnection->remotes, *local = preconnection->locals;
    int port = endpoint_port(remote);
    taps_error_code status =
        port < 0 ? TAPS_ERROR_UNABLE : translate(preconnection, false, connection->native, &connection->protocol);
    if (status != TAPS_OK)
        return status;
    const char *host = remote->name ? remote->name : remote->address;
    /* Plain UDP never gets to a second address, and a listener of CTaps is on this one. */
    if (connection->protocol == CT_PROTOCOL_UDP && !preconnection->security && !strcmp(host, "localhost"))
        host = "127.0.0.1";
    connection->is_bound_to_any = !strcmp(local->address, "0.0.0.0") || !strcmp(local->address, "::");
    connection->port = (uint16_t)port;
    return (connection->host = strdup(host)) ? TAPS_OK : TAPS_ERROR_OUT_OF_MEMORY;
}

ct_connection_t *attempt_new(const ct_preconnection_t *preconnection, const ct_connection_callbacks_t *callbacks)
{
    struct group *group = group_new(preconnection->properties, callbacks);
    if (group)
        group->framer = preconnection->framer;
    ct_connection_t *connection = connection_new(group, taps_new_flow(library.host.taps));
    if (!connection)
        return NULL;
    connection->is_client = true;
    connection->is_secure = preconnection->security && !preconnection->is_unprotected;
    if ((connection->failure = prepare(preconnection, connection)) != TAPS_OK) {
        host_let_go(&library.host, &connection->native);
        set_ready(connection, true);
    }
    return connection;
}

void attempt_begin(ct_connection_t *connection)
{
    struct host *host = &library.host;
    if (!connection->host)
        return;
    connection_stop_timer(connection);
    connection->failure =
        host_check(host, taps_open(host->taps, connection->native, connection->host, connection->port, NULL, 0));
    replace_string(&connection->host, NULL);
    if (connection->failure == TAPS_OK) {
        set_connecting(connection, true);
        notes_subscribe(connection);
    } else {
        host_let_go(host, &connection->native);
        set_ready(connection, true);
    }
}

static void begin_late(struct taps_ctx *ctx, void *connection)
{
    (void)ctx;
    attempt_begin(connection);
}

static int keep_first_message(ct_connection_t *connection, const ct_message_t *message,
                              const ct_message_context_t *context)
{
    connection->first_properties = context ? context->properties : DEFAULT_MESSAGE_PROPERTIES;
    connection->first_message = ct_message_deep_copy(message);
    return message && !connection->first_message ? -ENOMEM : 0;
}

int attempt_race(ct_connection_t *first, ct_connection_t *second, const ct_message_t *message,
                 const ct_message_context_t *context)
{
    first->rival = second;
    second->rival = first;
    if (second->native)
        taps_start_timer(library.host.taps, RACE_DELAY_MS, 0, begin_late, second, &second->timer);
    /* Only a message that may arrive twice can go before the race is decided. */
    bool goes_early = message && first->native && ct_message_context_get_safely_replayable(context);
    int error = goes_early ? sending_send(first, message, context) : keep_first_message(first, message, context);
    return error ? error : keep_first_message(second, message, context);
}

void attempt_win(ct_connection_t *connection)
{
    if (connection->rival)
        connection_retire(connection->rival);
    if (!connection->first_message)
        return;
    ct_message_context_t context = {.properties = connection->first_properties};
    int error = sending_send(connection, connection->first_message, &context);
    if (error)
        CALL(connection->callbacks.send_error, connection, &context, error);
}
