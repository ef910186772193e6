/* The objects that need no loop. */
#include "scene.h"

TEST(each_transport_property_has_its_default_and_keeps_its_value, "none")
{
    ct_transport_properties_t *properties = ct_transport_properties_new();

    EQUAL(ct_transport_properties_get_reliability(properties), REQUIRE);
    EQUAL(ct_transport_properties_get_multistreaming(properties), PREFER);
    EQUAL(ct_transport_properties_get_advertises_alt_address(properties), PROHIBIT);
    CHECK(!ct_transport_properties_get_conn_timeout_ms(properties) && !ct_transport_properties_get_keep_alive_timeout(properties));
#define ROUND_TRIP(type, name, initial)                                                            \
    EQUAL(ct_transport_properties_get_##name(properties), ct_transport_properties_get_##name(NULL)); \
    ct_transport_properties_set_##name(properties, (type)((initial) == 1 ? 0 : 1));                \
    EQUAL(ct_transport_properties_get_##name(properties), (initial) == 1 ? 0 : 1);
    CT_TRANSPORT_PROPERTIES(ROUND_TRIP)
#undef ROUND_TRIP
    OK(ct_transport_properties_add_interface_preference(properties, "eth0", AVOID));
    OK(ct_transport_properties_add_interface_preference(properties, "eth0", REQUIRE));
    OK(ct_transport_properties_add_pvd_preference(properties, "a.test", PROHIBIT));
    EQUAL(ct_transport_properties_add_pvd_preference(properties, NULL, PREFER), -EINVAL);
    EQUAL(ct_transport_properties_get_interface_preference(properties, "eth0"), REQUIRE);
    EQUAL(ct_transport_properties_get_interface_preference(properties, "a.test"), NO_PREFERENCE);
    EQUAL(ct_transport_properties_get_pvd_preference(properties, "a.test"), PROHIBIT);
    ct_transport_properties_free(properties);
}

TEST(so_does_each_message_property, "none")
{
    ct_message_properties_t *properties = ct_message_properties_new();
    ct_message_context_t *context = ct_message_context_new();

    CHECK(ct_message_properties_get_priority(properties) == 100 && ct_message_context_get_ordered(context));
#define ROUND_TRIP(type, name, initial)                                                            \
    EQUAL(ct_message_properties_get_##name(properties), ct_message_context_get_##name(context));   \
    ct_message_properties_set_##name(properties, (type) !(initial));                               \
    ct_message_context_set_##name(context, (type) !(initial));                                     \
    EQUAL(ct_message_properties_get_##name(properties), !(initial));                               \
    EQUAL(ct_message_properties_get_##name(ct_message_context_get_message_properties(context)), !(initial));
    CT_MESSAGE_PROPERTIES(ROUND_TRIP)
    CHECK(!ct_message_context_get_local_endpoint(context) && !ct_message_context_get_receive_context(NULL));
    ct_message_properties_free(properties);
    ct_message_context_free(context);
}

TEST(a_message_copies_its_content, "none")
{
    char text[] = "a\0b";
    ct_message_t *message = ct_message_new(), *copy;

    CHECK(!ct_message_get_content(message) && !ct_message_get_length(message) && !ct_message_deep_copy(NULL));
    ct_message_set_content(message, text, 3);
    text[0] = 'z';
    copy = ct_message_deep_copy(message);
    ct_message_free(message);
    CHECK(ct_message_get_length(copy) == 3 && !memcmp(ct_message_get_content(copy), "a\0b", 3));
    ct_message_set_content(copy, NULL, 0);
    CHECK(!ct_message_get_content(copy) && !ct_message_get_length(copy));
    ct_message_free(copy);
}

TEST(endpoints_are_copied_deeply_and_refuse_a_name_with_an_address, "none")
{
    struct sockaddr_storage address = {0};
    ct_local_endpoint_t *local = ct_local_endpoint_new(), *local_copy;
    ct_remote_endpoint_t *remote = ct_remote_endpoint_new(), *remote_copy;

    ct_local_endpoint_with_port(local, 5);
    EQUAL(ct_local_endpoint_get_resolved_port(local), 0);
    EQUAL(ct_local_endpoint_from_sockaddr(local, &address), -EINVAL);
    *(struct sockaddr_in *)&address = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(99)};
    OK(ct_local_endpoint_from_sockaddr(local, &address) || ct_local_endpoint_with_ipv6(local, in6addr_loopback));
    OK(ct_local_endpoint_with_service(local, "http") || ct_remote_endpoint_with_service(remote, "https"));
    OK(ct_remote_endpoint_with_hostname(remote, "a.test"));
    EQUAL(ct_remote_endpoint_with_ipv6(remote, in6addr_loopback), -EINVAL);
    local_copy = ct_local_endpoint_deep_copy(local);
    remote_copy = ct_remote_endpoint_deep_copy(remote);
    ct_local_endpoint_free(local);
    ct_remote_endpoint_free_content(remote);
    CHECK(!ct_remote_endpoint_get_service(remote));
    OK(ct_remote_endpoint_with_ipv6(remote, in6addr_loopback));
    EQUAL(ct_remote_endpoint_with_hostname(remote, "a.test"), -EINVAL);
    EQUAL(ct_local_endpoint_get_resolved_port(local_copy), 99);
    SAME(ct_local_endpoint_get_service(local_copy), "http");
    SAME(ct_remote_endpoint_get_service(remote_copy), "https");
    ct_local_endpoint_free(local_copy), ct_remote_endpoint_free(remote), ct_remote_endpoint_free(remote_copy);
}

TEST(security_parameters_read_back, "none")
{
    ct_security_parameters_t *sec = ct_security_parameters_new();
    size_t count;

    OK(ct_security_parameters_add_server_certificate(sec, "a.crt", NULL));
    OK(ct_security_parameters_add_server_certificate(sec, "b.crt", "b.key"));
    OK(ct_security_parameters_add_client_certificate(sec, "c.crt", "c.key"));
    EQUAL(ct_security_parameters_add_client_certificate(sec, NULL, "c.key"), -EINVAL);
    CHECK(ct_security_parameters_get_server_certificate_count(sec) == 2 && ct_security_parameters_get_client_certificate_count(sec) == 1);
    CHECK(!ct_security_parameters_get_server_certificate_key_file(sec, 0) && !ct_security_parameters_get_client_certificate_file(sec, 1));
    SAME(ct_security_parameters_get_server_certificate_file(sec, 1), "b.crt");
    SAME(ct_security_parameters_get_client_certificate_key_file(sec, 0), "c.key");
    OK(ct_security_parameters_add_alpn(sec, "old") || ct_security_parameters_clear_alpn(sec) || ct_security_parameters_add_alpn(sec, "h3"));
    SAME(ct_security_parameters_get_alpns(sec, &count)[0], "h3");
    EQUAL(count, 1);
    OK(ct_security_parameters_set_server_name_identification(sec, "a.test") || ct_security_parameters_set_ticket_store_path(sec, "t"));
    SAME(ct_security_parameters_get_server_name_identification(sec), "a.test");
    SAME(ct_security_parameters_get_ticket_store_path(sec), "t");
    OK(ct_security_parameters_set_session_ticket_encryption_key(sec, (const uint8_t *)"k\0y", 3));
    CHECK(!memcmp(ct_security_parameters_get_session_ticket_encryption_key(sec, &count), "k\0y", 3) && count == 3);
    ct_security_parameters_free(sec);
}

TEST(null_and_an_uninitialized_library_are_refused, "none")
{
    ct_preconnection_t *preconnection = client_preconnection();

    EQUAL(ct_preconnection_initiate(preconnection, &scene.callbacks), -EINVAL);
    EQUAL(ct_send_message(NULL, NULL), -EINVAL);
    EQUAL(ct_connection_get_state(NULL), CT_CONN_STATE_INVALID);
    EQUAL(ct_connection_get_priority(NULL), UINT8_MAX);
    EQUAL(ct_connection_get_transport_protocol(NULL), CT_PROTOCOL_ERROR);
    CHECK(ct_listener_is_closed(NULL) && !ct_connection_is_closed(NULL));
    ct_connection_close(NULL), ct_connection_abort_group(NULL), ct_connection_free(NULL), ct_listener_free(NULL);
    CHECK(!ct_preconnection_new(NULL, 1, NULL, 0, NULL, NULL) && !ct_preconnection_new(NULL, 0, NULL, 1, NULL, NULL));
    EQUAL(ct_start_event_loop(), -EINVAL);
    ct_preconnection_free(preconnection);
}
