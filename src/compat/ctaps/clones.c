/* The calls that add a connection to a group, or end all its members. */
#include "layer.h"

int ct_connection_clone_full(const ct_connection_t *source, const ct_framer_impl_t *framer,
                             const ct_transport_properties_t *properties)
{
    if (!source)
        return -EINVAL;
    if (!source->native)
        return -ENOTCONN;
    uint8_t priority = properties ? properties->conn_priority : source->priority;
    ct_direction_of_communication_enum_t direction = properties ? properties->direction : source->direction;
    char json[128];
    snprintf(json, sizeof json, "{\"connPriority\": %u, \"direction\": \"%s\"}", priority, direction_name(direction));
    struct taps_flow *native = taps_clone(library.host.taps, source->native, json);
    if (!native)
        return errno_of(host_check(&library.host, TAPS_ERROR_UNABLE));
    ct_connection_t *clone = connection_new(source->group, native);
    if (!clone)
        return -ENOMEM;
    clone->framer = framer ? *framer : source->framer;
    clone->is_client = source->is_client;
    clone->protocol = source->protocol;
    clone->priority = priority;
    clone->direction = direction;
    set_connecting(clone, true);
    notes_subscribe(clone);
    if (clone->protocol != CT_PROTOCOL_TCP)
        dispatch_if_up(clone);
    return 0;
}

int ct_connection_clone(ct_connection_t *source)
{
    return ct_connection_clone_full(source, NULL, NULL);
}

static void end_all(ct_connection_t *connection, void (*end)(ct_connection_t *))
{
    ct_connection_t *member;
    if (connection)
        TAILQ_FOREACH(member, &connection->group->members, group_link)
            end(member);
}

void ct_connection_close_group(ct_connection_t *connection)
{
    end_all(connection, connection_close_now);
}

void ct_connection_abort_group(ct_connection_t *connection)
{
    end_all(connection, connection_abort);
}
