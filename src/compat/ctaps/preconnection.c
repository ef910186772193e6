/* Preconnections, and initiating from one. */
#include "layer.h"

static void free_endpoints(struct endpoint *endpoints, size_t count)
{
    while (count--)
        endpoint_clear(&endpoints[count]);
    free(endpoints);
}

void ct_preconnection_free(ct_preconnection_t *preconnection)
{
    if (!preconnection)
        return;
    free_endpoints(preconnection->locals, preconnection->local_count);
    free_endpoints(preconnection->remotes, preconnection->remote_count);
    ct_transport_properties_free(preconnection->properties);
    ct_security_parameters_free(preconnection->security);
    free(preconnection);
}

ct_preconnection_t *ct_preconnection_new(const ct_local_endpoint_t *const *locals, size_t local_count,
                                         const ct_remote_endpoint_t *const *remotes, size_t remote_count,
                                         const ct_transport_properties_t *properties,
                                         const ct_security_parameters_t *security)
{
    local_count = locals ? local_count : 0;
    remote_count = remotes ? remote_count : 0;
    ct_preconnection_t *new = calloc(1, sizeof *new);
    bool is_whole = new && (new->locals = calloc(local_count + 1, sizeof *new->locals)) &&
                    (new->remotes = calloc(remote_count + 1, sizeof *new->remotes)) &&
                    (new->properties = properties_copy(properties)) &&
                    (!security || (new->security = security_copy(security)));
    for (size_t i = 0; is_whole && i < local_count; i++)
        is_whole = locals[i] && endpoint_copy(&new->locals[new->local_count++], &locals[i]->is);
    for (size_t i = 0; is_whole && i < remote_count; i++)
        is_whole = remotes[i] && endpoint_copy(&new->remotes[new->remote_count++], &remotes[i]->is);
    if (is_whole)
        return new;
    log_say(TAPS_LOG_ERROR, "cannot make a preconnection: an endpoint is NULL, or memory ran out");
    ct_preconnection_free(new);
    return NULL;
}

int ct_preconnection_set_framer(ct_preconnection_t *preconnection, const ct_framer_impl_t *framer_impl)
{
    if (!preconnection)
        return -EINVAL;
    preconnection->framer = framer_impl ? *framer_impl : (ct_framer_impl_t){0};
    return 0;
}

static taps_error_code open_natively(const ct_preconnection_t *preconnection, ct_connection_t *connection)
{
    const struct endpoint *remote = preconnection->remotes;
    int port = endpoint_port(remote);
    taps_error_code status =
        port < 0 ? TAPS_ERROR_UNABLE : translate(preconnection, false, connection->native, &connection->protocol);
    if (status != TAPS_OK)
        return status;
    const char *host = remote->name ? remote->name : remote->address;
    /* Plain UDP never gets to a second address, and a listener of CTaps is on this one. */
    if (connection->protocol == CT_PROTOCOL_UDP && !preconnection->security && !strcmp(host, "localhost"))
        host = "127.0.0.1";
    return host_check(&library.host, taps_open(library.host.taps, connection->native, host, (uint16_t)port, NULL, 0));
}

int ct_preconnection_initiate_with_send(const ct_preconnection_t *preconnection,
                                        const ct_connection_callbacks_t *callbacks, const ct_message_t *message,
                                        const ct_message_context_t *context)
{
    if (!library.host.taps || !preconnection || !preconnection->remote_count || !callbacks) {
        log_say(TAPS_LOG_ERROR, "initiating needs ct_initialize, a remote endpoint and callbacks");
        return -EINVAL;
    }
    struct group *group = group_new(preconnection->properties, callbacks);
    if (group)
        group->framer = preconnection->framer;
    ct_connection_t *connection = connection_new(group, taps_new_flow(library.host.taps));
    if (!connection)
        return -ENOMEM;
    connection->is_client = true;
    if ((connection->failure = open_natively(preconnection, connection)) != TAPS_OK) {
        host_let_go(&library.host, &connection->native);
        set_ready(connection, true);
        return 0;
    }
    set_connecting(connection, true);
    notes_subscribe(connection);
    int result = message ? sending_send(connection, message, context) : 0;
    if (result)
        connection_retire(connection);
    else if (connection->protocol == CT_PROTOCOL_UDP && *preconnection->remotes->address)
        dispatch_if_up(connection);
    return result;
}

int ct_preconnection_initiate(const ct_preconnection_t *preconnection, const ct_connection_callbacks_t *callbacks)
{
    return ct_preconnection_initiate_with_send(preconnection, callbacks, NULL, NULL);
}
