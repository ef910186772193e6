/* Choosing the protocol, endpoints and security. */
#include "scene.h"

static const char *chosen;

static void record_and_close(ct_connection_t *connection)
{
    chosen = ct_connection_get_protocol_name(connection);
    ct_connection_close(connection);
    ct_listener_close(listener);
}

static void expect(const char *protocol)
{
    chosen = "none";
    scene.on_ready = record_and_close;
    play();
    SAME(chosen, protocol);
}

TEST(preferences_rank_before_avoidances_and_udp_leads_among_equals, "QUIC")
{
    set_scene();
    ct_transport_properties_set_multistreaming(scene.properties, PREFER);
    expect("QUIC");
    ct_transport_properties_set_multistreaming(scene.properties, AVOID);
    expect("TCP");
    ct_transport_properties_set_multistreaming(scene.properties, NO_PREFERENCE);
    expect("TCP");
    ct_transport_properties_set_reliability(scene.properties, NO_PREFERENCE);
    ct_transport_properties_set_preserve_order(scene.properties, NO_PREFERENCE);
    ct_transport_properties_set_congestion_control(scene.properties, NO_PREFERENCE);
    expect("UDP");
    ct_transport_properties_set_reliability(scene.properties, AVOID);
    ct_transport_properties_set_preserve_order(scene.properties, AVOID);
    ct_transport_properties_set_multistreaming(scene.properties, PREFER);
    expect("QUIC");
}

TEST(the_server_is_verified_unless_that_is_turned_off, "QUIC tls dtls")
{
    const char *protocol = is("tls") ? "TCP" : is("dtls") ? "UDP" : "QUIC";

    set_scene();
    OK(ct_security_parameters_set_server_name_identification(scene.client_security, "localhost"));
    expect(protocol);
    OK(ct_security_parameters_set_server_name_identification(scene.client_security, "other.test"));
    expect("none");
    OK(ct_security_parameters_set_server_name_identification(scene.client_security, NULL));
    OK(ct_security_parameters_set_verification(scene.client_security, true, NULL));
    expect("none");
    OK(ct_security_parameters_set_verification(scene.client_security, false, NULL));
    expect(protocol);
}

TEST(security_parameters_never_end_in_plaintext, "QUIC")
{
    set_scene();
    ct_transport_properties_set_multistreaming(scene.properties, PREFER);
    ct_security_parameters_free(scene.server_security);
    scene.server_security = NULL;
    scene.on_received = ct_connection_close;
    expect("none");
}

TEST(the_ends_must_share_an_alpn_and_a_listener_with_anchors_wants_a_certificate, "QUIC")
{
    set_scene();
    OK(ct_security_parameters_add_alpn(scene.server_security, "b"));
    OK(ct_security_parameters_add_alpn(scene.client_security, "a"));
    expect("none");
    OK(ct_security_parameters_add_alpn(scene.client_security, "b"));
    expect("QUIC");
    OK(ct_security_parameters_set_verification(scene.server_security, true, "ca.pem"));
    OK(ct_security_parameters_add_client_certificate(scene.client_security, "both.pem", NULL));
    trace[0] = 0;
    scene.on_ready = NULL, scene.on_received = ct_connection_close;
    play();
    SAME(only("cRZE"), "RcZ");
}

static bool was_early;

static void note_early_data(ct_connection_t *connection)
{
    was_early = ct_connection_sent_early_data(connection);
    hear(connection);
}

static void answer_and_close(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection))
        OK(say(connection, "ok"));
    ct_connection_close(connection);
}

TEST(early_data_needs_a_ticket_and_a_replayable_message, "QUIC")
{
    set_scene();
    OK(ct_security_parameters_set_ticket_store_path(scene.client_security, "tickets"));
    OK(ct_security_parameters_set_session_ticket_encryption_key(scene.server_security, (uint8_t[32]){1}, 32));
    scene.on_ready = note_early_data, scene.on_received = hear, scene.on_message = answer_and_close;
    for (int round = 0; round < 3; round++) {
        ct_preconnection_t *preconnection = client_preconnection();
        ct_message_t *message = ct_message_new_with_content("early", 5);
        ct_message_context_t *context = ct_message_context_new();

        heard[0] = trace[0] = 0;
        ct_message_context_set_safely_replayable(context, round != 1);
        ct_message_context_set_final(context, round == 1);
        start_listener();
        OK(ct_preconnection_initiate_with_send(preconnection, &scene.callbacks, message, context));
        ct_message_free(message);
        ct_message_context_free(context);
        ct_preconnection_free(preconnection);
        ct_start_event_loop();
        SAME(heard, "early|ok|");
        SAME(only("RSMZ"), "RSMZ");
        EQUAL(was_early, round == 2);
        OK(ct_close() || ct_initialize());
    }
}

static void check_port_and_close(ct_connection_t *connection)
{
    EQUAL(ct_local_endpoint_get_resolved_port(ct_connection_get_active_local_endpoint(connection)), 7001);
    ct_connection_close(connection);
}

static void take_one(ct_listener_t *by, ct_connection_t *connection)
{
    ct_listener_free(by);
    ct_connection_free(connection);
}

TEST(endpoints_may_be_names_services_and_several, "TCP")
{
    struct sockaddr_storage address = {0};
    ct_local_endpoint_t *door = ct_local_endpoint_new(), *local = ct_local_endpoint_new();
    ct_remote_endpoint_t *dead = ct_remote_endpoint_new(), *named = ct_remote_endpoint_new();

    set_scene();
    OK(ct_local_endpoint_with_ipv4(door, inet_addr("127.0.0.1")) || ct_local_endpoint_with_service(door, "http"));
    OK(ct_local_endpoint_with_interface(local, "lo"));
    ct_local_endpoint_with_port(local, 7001);
    *(struct sockaddr_in6 *)&address = (struct sockaddr_in6){AF_INET6, htons(80), 0, IN6ADDR_LOOPBACK_INIT, 0};
    OK(ct_remote_endpoint_from_sockaddr(dead, &address));
    OK(ct_remote_endpoint_with_hostname(named, "localhost") || ct_remote_endpoint_with_service(named, "http"));
    ct_preconnection_t *listening = ct_preconnection_new((const ct_local_endpoint_t *[]){door}, 1, NULL, 0, NULL, NULL);
    ct_preconnection_t *initiating =
        ct_preconnection_new((const ct_local_endpoint_t *[]){local}, 1, (const ct_remote_endpoint_t *[]){dead, named}, 2, NULL, NULL);
    ct_listener_callbacks_t callbacks = {.connection_received = take_one};

    scene.on_ready = check_port_and_close;
    OK(ct_preconnection_listen(listening, &callbacks, NULL));
    EQUAL(ct_preconnection_initiate(listening, &scene.callbacks), -EINVAL);
    OK(ct_preconnection_initiate(initiating, &scene.callbacks));
    ct_start_event_loop();
    SAME(trace, "RZ");
    ct_preconnection_free(listening), ct_preconnection_free(initiating);
    ct_local_endpoint_free(door), ct_local_endpoint_free(local);
    ct_remote_endpoint_free(dead), ct_remote_endpoint_free(named);
}

TEST(an_interface_preference_can_exclude_the_only_path, "TCP")
{
    set_scene();
    OK(ct_transport_properties_add_interface_preference(scene.properties, "lo", PROHIBIT));
    initiate();
    raw_listener(SOCK_STREAM);
    OK(ct_start_event_loop());
    SAME(trace, "N");
}

TEST(some_preferences_and_limits_never_exclude_a_protocol, "TCP UDP QUIC")
{
    set_scene();
#define SET(name, value) ct_transport_properties_set_##name(scene.properties, value)
    SET(min_send_rate, 0), SET(min_recv_rate, 0), SET(max_send_rate, 0), SET(max_recv_rate, 0);
    SET(group_conn_limit, 0), SET(recv_checksum_len, 100000), SET(keep_alive_timeout, UINT32_MAX);
    for (ct_selection_preference_enum_t wish = PROHIBIT; wish <= REQUIRE; wish += REQUIRE - PROHIBIT) {
        SET(keep_alive, wish), SET(soft_error_notify, wish), SET(active_read_before_send, wish);
        SET(use_temporary_local_address, wish), SET(advertises_alt_address, wish);
        OK(ct_transport_properties_add_pvd_preference(scene.properties, "example.test", wish));
        expect(variant);
    }
}

static void check_keep_alive(ct_connection_t *connection)
{
    int idle = 0;

    for (int fd = 3; fd < 64 && idle != 60; fd++)
        getsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &idle, &(socklen_t){sizeof idle});
    EQUAL(idle, 60);
    record_and_close(connection);
}

TEST(the_keep_alive_timeout_is_in_seconds, "TCP")
{
    set_scene();
    SET(keep_alive_timeout, 60);
    scene.on_ready = check_keep_alive;
    play();
    SAME(chosen, "TCP");
}

static void listen_there_too(ct_connection_t *connection)
{
    ct_local_endpoint_t *active = ct_local_endpoint_deep_copy(ct_connection_get_active_local_endpoint(connection));
    ct_local_endpoint_with_port(active, PORT + 1);
    ct_preconnection_t *listening = ct_preconnection_new((const ct_local_endpoint_t *[]){active}, 1, NULL, 0, NULL, NULL);
    struct sockaddr_in other = {AF_INET, htons(PORT + 1), {inet_addr("127.0.0.2")}, {0}};

    OK(ct_preconnection_listen(listening, &(ct_listener_callbacks_t){.connection_received = take_one}, NULL));
    OK(connect(socket(AF_INET, SOCK_STREAM, 0), (void *)&other, sizeof other));
    ct_preconnection_free(listening), ct_local_endpoint_free(active);
    record_and_close(connection);
}

TEST(a_client_that_is_bound_to_any_address_reports_that, "TCP")
{
    ct_local_endpoint_t *any = ct_local_endpoint_new();
    ct_remote_endpoint_t *remote = ct_remote_endpoint_new();

    set_scene();
    OK(ct_local_endpoint_with_ipv4(any, INADDR_ANY) || ct_remote_endpoint_with_ipv4(remote, inet_addr("127.0.0.1")));
    ct_remote_endpoint_with_port(remote, PORT);
    ct_preconnection_t *bound = ct_preconnection_new((const ct_local_endpoint_t *[]){any}, 1,
                                                     (const ct_remote_endpoint_t *[]){remote}, 1, NULL, NULL);
    scene.on_ready = listen_there_too;
    start_listener();
    OK(ct_preconnection_initiate(bound, &scene.callbacks) || ct_start_event_loop());
    SAME(chosen, "TCP");
    ct_preconnection_free(bound), ct_local_endpoint_free(any), ct_remote_endpoint_free(remote);
}

TEST(unprotected_programs_race_unverified_quic_against_plain_tcp, "QUIC")
{
    set_scene();
    OK(ct_add_log_file("log", CT_LOG_WARN));
    OK(ct_security_parameters_set_verification(scene.client_security, true, NULL));
    expect("none");
    HAS(file_text("log"), "compile with -DCTAPS_UNPROTECTED");
    scene.is_unprotected = true;
    scene.on_ready = hear, scene.on_received = hear, scene.on_message = answer_and_close;
    /* Each protocol is the server's in turn, and the client's first choice or its second. */
    for (int round = 0; round < 4; round++) {
        SET(multistreaming, round & 1 ? PREFER : AVOID);
        start_listener();
        /* QUIC gets no answer at all. */
        int silent = round == 2 ? raw_listener(SOCK_DGRAM) : -1;
        SET(multistreaming, round & 2 ? PREFER : AVOID);
        ct_preconnection_t *preconnection = client_preconnection();
        ct_message_t *message = ct_message_new_with_content("first", 5);

        heard[0] = trace[0] = 0;
        OK(ct_preconnection_initiate_with_send(preconnection, &scene.callbacks, message, NULL));
        ct_message_free(message), ct_preconnection_free(preconnection);
        OK(ct_start_event_loop());
        SAME(heard, "first|ok|");
        SAME(only("RSMZN"), "RSMZ");
        close(silent);
    }
    HAS(file_text("log"), "CTAPS_UNPROTECTED is defined");
    trace[0] = 0;
    initiate();
    OK(ct_start_event_loop());
    SAME(trace, "N");
}

TEST(an_unprotected_client_is_plain_on_the_wire, "tls")
{
    int door = raw_listener(SOCK_STREAM);

    set_scene();
    scene.is_unprotected = true;
    scene.on_ready = answer_and_close;
    ct_preconnection_t *preconnection = client_preconnection();
    ct_message_t *message = ct_message_new_with_content("plain", 5);
    OK(ct_preconnection_initiate_with_send(preconnection, &scene.callbacks, message, NULL) || ct_start_event_loop());
    SAME(raw_text(accept(door, NULL, NULL)), "plain");
    EQUAL(ct_preconnection_listen(preconnection, &(ct_listener_callbacks_t){0}, NULL), -EINVAL);
    ct_message_free(message), ct_preconnection_free(preconnection);
}

TEST(every_connection_property_is_accepted, "TCP UDP QUIC")
{
    set_scene();
    SET(per_msg_reliability, PREFER), SET(zero_rtt_msg, PREFER), SET(keep_alive, AVOID), SET(soft_error_notify, AVOID);
    SET(use_temporary_local_address, AVOID), SET(multipath, CT_MULTIPATH_ACTIVE), SET(advertises_alt_address, true);
    SET(recv_checksum_len, 8), SET(conn_timeout, 9000), SET(keep_alive_timeout, 3000), SET(group_conn_limit, 5);
    SET(conn_capacity_profile, CT_CAPACITY_PROFILE_SCAVENGER), SET(multipath_policy, CT_MULTIPATH_POLICY_AGGREGATE);
    SET(min_send_rate, 1), SET(min_recv_rate, 1), SET(max_send_rate, 1000000), SET(max_recv_rate, 1000000);
    SET(isolate_session, true), SET(user_timeout_enabled, true), SET(user_timeout_value_ms, 5000);
    SET(user_timeout_changeable, false), SET(direction, CT_DIRECTION_UNIDIRECTIONAL_SEND);
    expect(variant);
}

TEST(a_quiet_quic_connection_ends_at_its_timeout, "QUIC")
{
    set_scene();
    ct_transport_properties_set_conn_timeout(scene.properties, 300);
    play();
    CHECK(marks('E') == 1 && marks('e') == 1);
}

TEST(the_log_goes_to_each_file_at_its_own_level, "TCP")
{
    set_scene();
    ct_set_log_level(CT_LOG_FATAL);
    EQUAL(ct_add_log_file("no/such/folder", CT_LOG_INFO), -1);
    OK(ct_add_log_file("much", CT_LOG_TRACE) || ct_add_log_file("little", CT_LOG_WARN));
    initiate();
    ct_start_event_loop();
    HAS(file_text("much"), "[DEBUG");
    HAS(file_text("little"), "connection refused");
    CHECK(!strstr(file_text("little"), "[DEBUG"));
}
