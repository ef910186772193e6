/* Listeners. */
#include "layer.h"

static void unlist(ct_listener_t *listener)
{
    LIST_REMOVE(listener, link);
    listener_release(listener);
}

void listeners_discard(void)
{
    while (!LIST_EMPTY(&library.listeners))
        unlist(LIST_FIRST(&library.listeners));
}

static void finish(ct_listener_t *listener, void (*callback)(ct_listener_t *))
{
    host_let_go(&library.host, &listener->native);
    listener->is_closed = listener->is_finished = true;
    library.open_listeners--;
    CALL(callback, listener);
    /* A QUIC client may add streams later, and they come with this listener as their userData. */
    if (!listener->is_secure)
        unlist(listener);
}

void listeners_report_closed(void)
{
    /* A callback may change the list, so each search starts afresh. */
    for (ct_listener_t *listener = LIST_FIRST(&library.listeners); listener;) {
        if (listener->native || listener->is_finished) {
            listener = LIST_NEXT(listener, link);
        } else {
            finish(listener, listener->callbacks.listener_closed);
            listener = LIST_FIRST(&library.listeners);
        }
    }
}

static taps_error_code ended(struct taps_flow_operations *ops)
{
    ((ct_listener_t *)ops->userData)->native = NULL;
    return host_check(&library.host, ops->status);
}

static taps_error_code listen_natively(const ct_preconnection_t *given, ct_listener_t *listener)
{
    ct_preconnection_t chosen = *given, *preconnection = &chosen;
    if (given->is_unprotected && selection_best(given) != CT_PROTOCOL_QUIC)
        chosen.security = NULL;
    listener->is_secure = chosen.security;
    ct_protocol_enum_t best = CT_PROTOCOL_ERROR;
    int port = preconnection->local_count ? endpoint_port(preconnection->locals) : 0;
    taps_error_code status = port < 0 ? TAPS_ERROR_UNABLE : translate(preconnection, true, listener->native, &best);
    if (status != TAPS_OK)
        return status;
    listener->shares_socket = best != CT_PROTOCOL_TCP;
    struct taps_flow_operations ops = {.userData = listener, .on_connected = notes_accepted, .on_close = ended};
    taps_set_operations(library.host.taps, listener->native, &ops);
    return host_check(&library.host, taps_accept(library.host.taps, listener->native, (uint16_t)port, NULL, 0));
}

int listener_start(const ct_preconnection_t *preconnection, const ct_listener_callbacks_t *callbacks,
                   const ct_connection_callbacks_t *connection_callbacks, ct_listener_t **failed)
{
    if (!library.host.taps || !preconnection || !callbacks) {
        log_say(TAPS_LOG_ERROR, "listening needs ct_initialize, a preconnection and callbacks");
        return -EINVAL;
    }
    if (preconnection->framer.encode_message || preconnection->framer.decode_data)
        log_say(TAPS_LOG_WARNING, "accepted connections do not get the preconnection's framer");
    ct_listener_t *listener = calloc(1, sizeof *listener);
    if (!listener)
        return -ENOMEM;
    listener->holds = 1;
    listener->callbacks = *callbacks;
    if (connection_callbacks)
        listener->connection_callbacks = *connection_callbacks;
    listener->properties = properties_copy(preconnection->properties);
    listener->native = taps_new_flow(library.host.taps);
    taps_error_code status =
        listener->properties ? listen_natively(preconnection, listener) : TAPS_ERROR_OUT_OF_MEMORY;
    if (status != TAPS_OK) {
        int error = selection_best(preconnection) == CT_PROTOCOL_ERROR ? -ENOENT : errno_of(status);
        host_let_go(&library.host, &listener->native);
        listener->is_closed = listener->is_finished = true;
        *failed = listener;
        return error;
    }
    listener->holds++;
    LIST_INSERT_HEAD(&library.listeners, listener, link);
    library.open_listeners++;
    CALL(callbacks->listener_ready, listener);
    return 0;
}

int ct_preconnection_listen(const ct_preconnection_t *preconnection, const ct_listener_callbacks_t *callbacks,
                            const ct_connection_callbacks_t *connection_callbacks)
{
    if (preconnection && !preconnection->local_count) {
        log_say(TAPS_LOG_ERROR, "listening needs a local endpoint");
        return -EINVAL;
    }
    ct_listener_t *failed = NULL;
    int error = listener_start(preconnection, callbacks, connection_callbacks, &failed);
    if (!failed)
        return error;
    if (error == -ENOENT || !callbacks->establishment_error) {
        listener_release(failed);
        failed = NULL;
    }
    CALL(callbacks->establishment_error, failed, error);
    return 0;
}

void ct_listener_close(ct_listener_t *listener)
{
    if (!listener || listener->is_closed)
        return;
    listener->is_closed = true;
    if (listener->shares_socket && listener->has_accepted)
        finish(listener, listener->callbacks.listener_closed);
    else
        taps_close(library.host.taps, listener->native);
}

void ct_listener_free(ct_listener_t *listener)
{
    if (!listener)
        return;
    if (listener->is_finished) {
        listener_release(listener);
    } else {
        listener->holds--;
        finish(listener, NULL);
    }
}

bool ct_listener_is_closed(const ct_listener_t *listener)
{
    return !listener || listener->is_closed;
}

void *ct_listener_get_callback_context(const ct_listener_t *listener)
{
    return listener ? listener->callbacks.per_listener_context : NULL;
}
