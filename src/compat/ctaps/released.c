/* The symbols of version 0.1 whose meaning the header has since corrected, for the binaries that use them. */
#define CTAPS_RELEASED_SYMBOLS_
#include "layer.h"

/* What CT_CONN_TIMEOUT_DISABLED was. */
#define NO_TIMEOUT UINT32_MAX

int ct_add_log_file(const char *file_path, ct_log_level_enum_t min_level)
{
    return ct_add_log_file_v2(file_path, min_level) ? -errno : 0;
}

ct_preconnection_t *ct_preconnection_new(const ct_local_endpoint_t *const *locals, size_t local_count,
                                         const ct_remote_endpoint_t *const *remotes, size_t remote_count,
                                         const ct_transport_properties_t *properties,
                                         const ct_security_parameters_t *security)
{
    ct_preconnection_t *new = ct_preconnection_new_v2(locals, locals ? local_count : 0, remotes,
                                                      remotes ? remote_count : 0, properties, security);
    if (new)
        new->is_strict = true;
    return new;
}

int ct_preconnection_listen(const ct_preconnection_t *preconnection, const ct_listener_callbacks_t *callbacks,
                            const ct_connection_callbacks_t *connection_callbacks)
{
    ct_listener_t *failed = NULL;
    int error = listener_start(preconnection, callbacks, connection_callbacks, &failed);
    if (!failed)
        return error;
    ct_listener_free(failed);
    CALL(callbacks->establishment_error, NULL, error == -ENOENT ? -ENOTSUP : error);
    return 0;
}

size_t ct_connection_get_total_num_grouped_connections(const ct_connection_t *connection)
{
    return connection ? connection->group->total : 0;
}

bool ct_transport_properties_get_advertises_alt_address(const ct_transport_properties_t *properties)
{
    return ct_transport_properties_get_advertises_alt_address_v2(properties) > NO_PREFERENCE;
}

void ct_transport_properties_set_advertises_alt_address(ct_transport_properties_t *properties, bool value)
{
    ct_transport_properties_set_advertises_alt_address_v2(properties, value ? PREFER : PROHIBIT);
}

uint32_t ct_transport_properties_get_conn_timeout(const ct_transport_properties_t *properties)
{
    uint32_t ms = ct_transport_properties_get_conn_timeout_ms(properties);
    return ms ? ms : NO_TIMEOUT;
}

void ct_transport_properties_set_conn_timeout(ct_transport_properties_t *properties, uint32_t value)
{
    ct_transport_properties_set_conn_timeout_ms(properties, value == NO_TIMEOUT ? 0 : value);
}

uint32_t ct_transport_properties_get_keep_alive_timeout(const ct_transport_properties_t *properties)
{
    return properties && properties->keep_alive_timeout_ms ? properties->keep_alive_timeout_ms : NO_TIMEOUT;
}

void ct_transport_properties_set_keep_alive_timeout(ct_transport_properties_t *properties, uint32_t value)
{
    if (properties)
        properties->keep_alive_timeout_ms = value == NO_TIMEOUT ? 0 : value;
}
