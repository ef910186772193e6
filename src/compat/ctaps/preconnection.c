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

ct_preconnection_t *ct_preconnection_new_v2(const ct_local_endpoint_t *const *locals, size_t local_count,
                                            const ct_remote_endpoint_t *const *remotes, size_t remote_count,
                                            const ct_transport_properties_t *properties,
                                            const ct_security_parameters_t *security)
{
    ct_preconnection_t *new = calloc(1, sizeof *new);
    bool is_whole = new && (new->locals = calloc(local_count + 1, sizeof *new->locals)) &&
                    (new->remotes = calloc(remote_count + 1, sizeof *new->remotes)) &&
                    (new->properties = properties_copy(properties)) &&
                    (!security || (new->security = security_copy(security)));
    for (size_t i = 0; is_whole && i < local_count; i++)
        is_whole = locals && locals[i] && endpoint_copy(&new->locals[new->local_count++], &locals[i]->is);
    for (size_t i = 0; is_whole && i < remote_count; i++)
        is_whole = remotes && remotes[i] && endpoint_copy(&new->remotes[new->remote_count++], &remotes[i]->is);
    if (is_whole)
        return new;
    log_say(TAPS_LOG_ERROR, "cannot make a preconnection: an endpoint is NULL, or memory ran out");
    ct_preconnection_free(new);
    return NULL;
}

ct_preconnection_t *ct_preconnection_new_unprotected(const ct_local_endpoint_t *const *locals, size_t local_count,
                                                     const ct_remote_endpoint_t *const *remotes, size_t remote_count,
                                                     const ct_transport_properties_t *properties,
                                                     const ct_security_parameters_t *security)
{
    ct_preconnection_t *new = ct_preconnection_new_v2(locals, local_count, remotes, remote_count, properties, security);
    if (new && security) {
        log_say(TAPS_LOG_WARNING, "CTAPS_UNPROTECTED is defined: TCP and UDP are in the clear%s",
                security->trust_anchors ? "" : ", and no server is verified");
        new->is_unprotected = true;
        new->security->skips_verification = !security->trust_anchors;
    }
    return new;
}

int ct_preconnection_set_framer(ct_preconnection_t *preconnection, const ct_framer_impl_t *framer_impl)
{
    if (!preconnection)
        return -EINVAL;
    preconnection->framer = framer_impl ? *framer_impl : (ct_framer_impl_t){0};
    return 0;
}

int ct_preconnection_initiate_with_send(const ct_preconnection_t *preconnection,
                                        const ct_connection_callbacks_t *callbacks, const ct_message_t *message,
                                        const ct_message_context_t *context)
{
    if (!library.host.taps || !preconnection || !preconnection->remote_count || !callbacks) {
        log_say(TAPS_LOG_ERROR, "initiating needs ct_initialize, a remote endpoint and callbacks");
        return -EINVAL;
    }
    ct_preconnection_t clear = *preconnection;
    clear.security = NULL;
    const ct_preconnection_t *first = preconnection, *second = NULL;
    if (preconnection->is_unprotected) {
        bool is_quic_first = selection_best(preconnection) == CT_PROTOCOL_QUIC;
        first = is_quic_first ? preconnection : &clear;
        second = is_quic_first ? &clear : preconnection;
    }
    ct_connection_t *connection = attempt_new(first, callbacks);
    if (!connection)
        return -ENOMEM;
    attempt_begin(connection);
    ct_connection_t *rival = second && selection_fits(second) ? attempt_new(second, callbacks) : NULL;
    int error = rival                           ? attempt_race(connection, rival, message, context)
                : message && connection->native ? sending_send(connection, message, context)
                                                : 0;
    if (error && rival)
        connection_retire(rival);
    if (error)
        connection_retire(connection);
    else if (connection->native && connection->protocol == CT_PROTOCOL_UDP && *preconnection->remotes->address)
        dispatch_if_up(connection);
    return error;
}

int ct_preconnection_initiate(const ct_preconnection_t *preconnection, const ct_connection_callbacks_t *callbacks)
{
    return ct_preconnection_initiate_with_send(preconnection, callbacks, NULL, NULL);
}
