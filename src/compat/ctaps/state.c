/* The lists of the layer, which every other file may change. */
#include "layer.h"

struct library library;

int errno_of(taps_error_code status)
{
    switch (status) {
    case TAPS_OK: return 0;
    case TAPS_ERROR_BAD_ARGUMENT: return -EINVAL;
    case TAPS_ERROR_MESSAGE_TOO_BIG: return -EMSGSIZE;
    case TAPS_ERROR_OUT_OF_MEMORY: return -ENOMEM;
    case TAPS_ERROR_UNABLE: return -ENOTSUP;
    case TAPS_ERROR_SECURITY: return -EPROTO;
    case TAPS_ERROR_REMOTE: return -ECONNRESET;
    case TAPS_ERROR_TIMED_OUT: return -ETIMEDOUT;
    case TAPS_ERROR_CLOSED: return -EPIPE;
    default: return strstr(taps_last_error(library.host.taps), "already in use") ? -EADDRINUSE : -EIO;
    }
}

void set_ready(ct_connection_t *connection, bool is_ready)
{
    if (is_ready && !connection->is_ready)
        TAILQ_INSERT_TAIL(&library.ready, connection, ready_link);
    if (!is_ready && connection->is_ready)
        TAILQ_REMOVE(&library.ready, connection, ready_link);
    connection->is_ready = is_ready;
}

void set_connecting(ct_connection_t *connection, bool is_connecting)
{
    if (is_connecting && !connection->is_connecting)
        TAILQ_INSERT_TAIL(&library.connecting, connection, connecting_link);
    if (!is_connecting && connection->is_connecting)
        TAILQ_REMOVE(&library.connecting, connection, connecting_link);
    connection->is_connecting = is_connecting;
}

void listener_release(ct_listener_t *listener)
{
    if (--listener->holds)
        return;
    ct_transport_properties_free(listener->properties);
    free(listener);
}
