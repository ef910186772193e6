/* The symbols that binaries from version 0.1 call. */
#define CTAPS_RELEASED_SYMBOLS_
#include "scene.h"

static void not_listening(ct_listener_t *none, int error)
{
    CHECK(!none && error == -ENOTSUP);
    mark('n');
}

TEST(released_symbols_keep_their_meaning, "TCP")
{
    set_scene();
    ct_transport_properties_t *properties = scene.properties;
    EQUAL(ct_transport_properties_get_advertises_alt_address(properties), false);
    EQUAL(ct_transport_properties_get_conn_timeout(properties), UINT32_MAX);
    EQUAL(ct_transport_properties_get_keep_alive_timeout(properties), UINT32_MAX);
    ct_transport_properties_set_advertises_alt_address(properties, true);
    ct_transport_properties_set_conn_timeout(properties, 750);
    ct_transport_properties_set_keep_alive_timeout(properties, 1500);
    EQUAL(ct_transport_properties_get_advertises_alt_address(properties), true);
    EQUAL(ct_transport_properties_get_conn_timeout(properties), 750);
    EQUAL(ct_transport_properties_get_keep_alive_timeout(properties), 1500);
    EQUAL(ct_connection_get_total_num_grouped_connections(NULL), 0);
    EQUAL(ct_add_log_file("no/such/folder", CT_LOG_INFO), -ENOENT);

    ct_transport_properties_set_soft_error_notify(properties, REQUIRE);
    ct_preconnection_t *strict = ct_preconnection_new(NULL, 1, NULL, 0, properties, NULL);
    OK(ct_preconnection_listen(strict, &(ct_listener_callbacks_t){.establishment_error = not_listening}, NULL));
    SAME(trace, "n");
    ct_preconnection_free(strict);
}
