/* What a program can ask about a connection. */
#include "layer.h"

#define GETTER(type, name, for_null, value)                                                        \
    type ct_connection_##name(const ct_connection_t *connection)                                   \
    {                                                                                              \
        return connection ? (value) : (for_null);                                                  \
    }

static const char *const protocol_names[] = {"TCP", "UDP", "QUIC"};

GETTER(ct_connection_state_enum_t, get_state, CT_CONN_STATE_INVALID, connection->state)
GETTER(bool, is_establishing, false, connection->state == CT_CONN_STATE_ESTABLISHING)
GETTER(bool, is_established, false, connection->state == CT_CONN_STATE_ESTABLISHED)
GETTER(bool, is_closing, false, connection->state == CT_CONN_STATE_CLOSING)
GETTER(bool, is_closed, false, connection->state == CT_CONN_STATE_CLOSED)
GETTER(bool, is_closed_or_closing, false, connection->state >= CT_CONN_STATE_CLOSING)
GETTER(bool, is_client, false, connection->is_client)
GETTER(bool, is_server, false, !connection->is_client)
GETTER(bool, sent_early_data, false, connection->sent_early_data)
GETTER(uint8_t, get_priority, UINT8_MAX, connection->priority)
GETTER(void *, get_callback_context, NULL, connection->callbacks.per_connection_context)
GETTER(const char *, get_uuid, NULL, connection->uuid)
GETTER(const char *, get_protocol_name, NULL, protocol_names[connection->protocol])
GETTER(ct_protocol_enum_t, get_transport_protocol, CT_PROTOCOL_ERROR, connection->protocol)
GETTER(const ct_remote_endpoint_t *, get_active_remote_endpoint, NULL, &connection->remote)
GETTER(const ct_local_endpoint_t *, get_active_local_endpoint, NULL, &connection->local)
GETTER(const ct_transport_properties_t *, get_transport_properties, NULL, connection->group->properties)
/* No call takes this type, so it only tells groups apart. */
GETTER(const ct_connection_properties_t *, get_connection_properties, NULL, (const void *)connection->group)

bool ct_connection_can_send(const ct_connection_t *connection)
{
    return ct_connection_is_established(connection) && !connection->is_sealed &&
           connection->direction != CT_DIRECTION_UNIDIRECTIONAL_RECV;
}

bool ct_connection_can_receive(const ct_connection_t *connection)
{
    return connection && connection->is_announced && connection->native && !connection->is_ending &&
           !connection->inbox.has_ended && connection->direction != CT_DIRECTION_UNIDIRECTIONAL_SEND;
}
