/* The life of a connection, on each protocol. */
#include "scene.h"

#define CLIENT "RMSFEXZN"
#define SERVER "rcmsfexz"

static void ping(ct_connection_t *connection)
{
    OK(say(connection, "ping"));
    hear(connection);
}

static void pong_and_close(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection))
        OK(say(connection, "pong"));
    ct_connection_close(connection);
    CHECK(ct_connection_is_closing(connection) && ct_connection_is_closed_or_closing(connection));
    EQUAL(say(connection, "late"), -EPIPE);
}

TEST(a_ping_is_answered_and_the_loop_returns_twice, "TCP UDP QUIC tls dtls")
{
    set_scene();
    scene.on_ready = ping, scene.on_received = hear, scene.on_message = pong_and_close;
    for (int round = 0; round < 3; round++) {
        heard[0] = trace[0] = 0;
        play();
        SAME(only(CLIENT), "RSMZ");
        SAME(only(SERVER), "cmsz");
        SAME(only("()"), "()");
        SAME(heard, "ping|pong|");
        if (round == 1)
            OK(ct_close() || ct_initialize());
    }
}

TEST(getters_work_until_the_connection_is_freed, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = ping, scene.on_received = hear, scene.on_message = pong_and_close;
    scene.keeps_connections = true;
    ct_transport_properties_set_conn_priority(scene.properties, 7);
    play();
    OK(ct_close());
    SAME(ct_connection_get_protocol_name(client), variant);
    EQUAL(ct_connection_get_transport_protocol(server), is("TCP") ? CT_PROTOCOL_TCP : is("UDP") ? CT_PROTOCOL_UDP : CT_PROTOCOL_QUIC);
    EQUAL(ct_connection_get_state(client), CT_CONN_STATE_CLOSED);
    CHECK(strlen(ct_connection_get_uuid(client)) == 36 && strcmp(ct_connection_get_uuid(client), ct_connection_get_uuid(server)));
    EQUAL(ct_local_endpoint_get_resolved_port(ct_connection_get_active_local_endpoint(server)), PORT);
    EQUAL(ct_connection_get_priority(client), 7);
    OK(ct_connection_set_priority(client, 9));
    EQUAL(ct_connection_get_priority(client), 9);
    const ct_transport_properties_t *properties = ct_connection_get_transport_properties(client);
    EQUAL(ct_transport_properties_get_send_message_max_len(properties), is("UDP") ? 65507 : CT_CONN_MSG_MAX_LEN_NOT_APPLICABLE);
    EQUAL(ct_transport_properties_get_recv_message_max_len(properties), is("UDP") ? 65507 : CT_CONN_MSG_MAX_LEN_NOT_APPLICABLE);
    CHECK(ct_transport_properties_get_singular_transmission_msg_max_len(properties) > 1000);
    CHECK(ct_connection_get_connection_properties(client) && !ct_connection_can_receive(client));
    EQUAL(ct_connection_clone(client), -ENOTCONN);
    ct_connection_free(client);
    ct_connection_free(server);
}

static void send_much_and_close(ct_connection_t *connection)
{
    static char much[20 * MIB];
    ct_message_t *message = ct_message_new_with_content(much, sizeof much);

    OK(ct_send_message(connection, message));
    ct_message_free(message);
    ct_connection_close(connection);
}

static void hear_all(ct_connection_t *connection)
{
    if (heard_length < 20 * MIB)
        hear(connection);
    else
        ct_connection_close(connection);
}

TEST(what_is_sent_before_a_close_is_delivered, "TCP QUIC tls")
{
    set_scene();
    scene.on_ready = send_much_and_close, scene.on_received = scene.on_message = hear_all;
    play();
    EQUAL(heard_length, 20 * MIB);
}

static void say_and_close(ct_connection_t *connection)
{
    OK(say(connection, "unclaimed"));
    ct_connection_close(connection);
}

TEST(the_peers_end_closes_tcp_and_leaves_its_messages_to_claim, "TCP tls")
{
    set_scene();
    scene.on_ready = say_and_close, scene.keeps_connections = true;
    play();
    SAME(only(SERVER), "cz");
    hear(server);
    SAME(heard, "unclaimed|");
    ct_connection_free(client);
    ct_connection_free(server);
}

static void say_three(ct_connection_t *connection)
{
    OK(say(connection, "one") || say(connection, "") || say(connection, "three"));
    ct_connection_close(connection);
}

static void hear_three(ct_connection_t *connection)
{
    if (marks('m') < 3)
        hear(connection);
    else
        ct_connection_close(connection);
}

TEST(each_receive_yields_one_datagram_and_udp_is_ready_inside_initiate, "UDP")
{
    set_scene();
    scene.on_ready = say_three, scene.on_received = scene.on_message = hear_three;
    start_listener();
    initiate();
    SAME(trace, "(R");
    ct_start_event_loop();
    SAME(heard, "one||three|");
    SAME(only(CLIENT), "RSSSZ");
    HAS(trace, "c)m");
}

static void say_final(ct_connection_t *connection)
{
    OK(say_with(connection, "last", ct_message_context_set_final));
    CHECK(!ct_connection_can_send(connection) && ct_connection_can_receive(connection));
    EQUAL(say(connection, "more"), -EPIPE);
    hear(connection);
}

TEST(a_final_message_ends_sending_and_not_receiving, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = say_final, scene.on_received = hear, scene.on_message = pong_and_close;
    play();
    SAME(heard, "last|pong|");
    SAME(only("EeZ"), "Z");
}

static void abort_if_client(ct_connection_t *connection)
{
    if (ct_connection_is_client(connection)) {
        ct_connection_abort(connection);
        CHECK(ct_connection_is_closed(connection));
    } else if (is("UDP")) {
        pong_and_close(connection);
    } else {
        ping(connection);
    }
}

TEST(an_abort_is_an_error_on_both_ends_and_nothing_follows, "TCP UDP QUIC tls")
{
    set_scene();
    scene.on_ready = ping, scene.on_received = hear, scene.on_message = abort_if_client;
    play();
    SAME(only(CLIENT), "RSME");
    SAME(only(SERVER), is("UDP") ? "cmsz" : "cmsxe");
}

TEST(a_failed_race_gives_one_error_without_a_connection, "TCP QUIC tls")
{
    set_scene();
    initiate();
    SAME(trace, "");
    ct_start_event_loop();
    SAME(trace, "N");
}

TEST(so_does_having_no_candidates, "TCP")
{
    set_scene();
    ct_transport_properties_set_preserve_msg_boundaries(scene.properties, REQUIRE);
    initiate();
    start_listener();
    ct_start_event_loop();
    SAME(trace, "nN");
}

TEST(a_taken_port_fails_the_listener_by_callback, "TCP")
{
    set_scene();
    raw_listener(SOCK_STREAM);
    start_listener();
    ct_start_event_loop();
    SAME(trace, "n");
}

static void say_and_free(ct_connection_t *connection)
{
    OK(say(connection, "freed"));
    EQUAL(ct_close(), -EBUSY);
    ct_connection_free(connection);
}

TEST(freeing_what_is_open_closes_it_quietly, "TCP QUIC")
{
    set_scene();
    scene.on_ready = say_and_free, scene.on_received = hear;
    play();
    SAME(heard, "freed|");
    SAME(only(CLIENT), "R");
    start_listener();
    ct_listener_free(listener);
    ct_start_event_loop();
    SAME(only("()"), "()(");
}

static void on_soft_error(ct_connection_t *connection)
{
    note(connection, 'U');
    ct_connection_close(connection);
}

TEST(an_icmp_error_is_soft, "UDP")
{
    set_scene();
    scene.on_ready = ping, scene.callbacks.soft_error = on_soft_error;
    initiate();
    ct_start_event_loop();
    SAME(trace, "RSUZ");
}

static void abort_if_stale(ct_connection_t *connection, ct_message_context_t *context, int reason)
{
    note(connection, reason == -ETIME && ct_message_context_get_lifetime(context) ? 'L' : 'F');
    ct_connection_abort(connection);
}

static void set_lifetime(ct_message_context_t *context, bool unused)
{
    (void)unused;
    ct_message_context_set_lifetime(context, 20);
}

static void overfill(ct_connection_t *connection)
{
    static char much[32 * MIB];

    memset(much, 'x', sizeof much - 1);
    OK(say(connection, much) || say_with(connection, "stale", set_lifetime));
}

TEST(a_message_expires_behind_a_peer_that_does_not_read, "TCP")
{
    set_scene();
    raw_listener(SOCK_STREAM);
    scene.on_ready = overfill, scene.callbacks.send_error = abort_if_stale;
    initiate();
    ct_start_event_loop();
    SAME(trace, "RLFE");
}

static void give_up(ct_connection_t *connection)
{
    note(connection, 'E');
    ct_connection_free(connection);
    ct_connection_free(server);
}

TEST(unclaimed_data_is_bounded_so_that_the_sender_times_out, "TCP")
{
    set_scene();
    scene.on_ready = overfill, scene.callbacks.expired = give_up;
    ct_transport_properties_set_conn_timeout(scene.properties, 1000);
    play();
    SAME(only("SE"), "E");
}
