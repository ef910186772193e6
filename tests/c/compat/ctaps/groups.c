/* Clones, and QUIC's streams. */
#include "scene.h"

static void clone_once_and_ping(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection)) {
        size_t before = heard_length;
        hear(connection);
        CHECK(heard_length > before);
        return;
    }
    OK(say(connection, "ping"));
    hear(connection);
    if (ct_connection_get_total_num_grouped_connections(connection) == 1) {
        OK(ct_connection_clone(connection));
        EQUAL(marks('R'), is("TCP") ? 1 : 2);
        EQUAL(ct_connection_get_num_open_grouped_connections(connection), 2);
    }
}

static void pong_and_close(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection))
        OK(say(connection, "pong"));
    if (marks('m') == 2)
        ct_listener_close(listener);
    ct_connection_close(connection);
}

TEST(a_clone_is_a_stream_on_quic_and_a_new_socket_otherwise, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = clone_once_and_ping, scene.on_received = hear, scene.on_message = pong_and_close;
    scene.keeps_listening = !is("QUIC");
    play();
    SAME(only("cr"), is("QUIC") ? "cr" : "cc");
    CHECK(marks('M') == 2 && marks('Z') == 2 && marks('z') == 2);
}

static void speak(ct_connection_t *connection)
{
    OK(say(connection, "first"));
    ct_connection_close(connection);
}

static void close_after_the_peers_end(ct_connection_t *connection)
{
    CHECK(ct_connection_can_send(connection));
    ct_connection_close(connection);
}

TEST(a_server_that_speaks_first_reaches_the_clients_connection, "QUIC")
{
    set_scene();
    scene.on_ready = hear, scene.on_received = speak, scene.on_message = close_after_the_peers_end;
    play();
    SAME(only("RMZ"), "RMZ");
    SAME(heard, "first|");
}

static void clone_and_speak(ct_connection_t *connection)
{
    if (ct_connection_is_client(connection) && connection == client)
        OK(say(connection, "hello"));
    else if (ct_connection_is_client(connection))
        hear(connection);
    else
        OK(say(connection, "added"));
}

static void add_stream_or_close_group(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection))
        OK(ct_connection_clone(connection));
    else
        ct_connection_close_group(connection);
}

TEST(a_stream_from_the_server_is_ready_and_closing_the_group_closes_both_ends, "QUIC")
{
    set_scene();
    scene.on_ready = clone_and_speak, scene.on_received = hear, scene.on_message = add_stream_or_close_group;
    play();
    SAME(heard, "hello|added|");
    SAME(only("RZE"), "RRZZ");
    SAME(only("crze"), "crzz");
}

static void ask_and_close(ct_connection_t *connection)
{
    OK(say(connection, "question"));
    ct_connection_close(connection);
    hear(connection);
}

TEST(a_closed_stream_still_receives_the_answer, "QUIC")
{
    set_scene();
    scene.on_ready = ask_and_close, scene.on_received = hear, scene.on_message = pong_and_close;
    play();
    SAME(heard, "question|pong|");
    SAME(only("ZE"), "Z");
}

TEST(a_peer_that_never_ends_its_half_does_not_hold_a_close_for_ever, "QUIC")
{
    set_scene();
    scene.on_ready = speak;
    play();
    SAME(only("ZEe"), "Z");
}

static void clone_then_abort(ct_connection_t *connection)
{
    if (connection != client) {
        ct_connection_abort(connection);
        CHECK(ct_connection_is_closed(connection));
        ct_connection_free(connection);
        return;
    }
    OK(ct_connection_clone(connection));
    EQUAL(ct_connection_get_total_num_grouped_connections(connection), 1);
    EQUAL(ct_connection_get_num_open_grouped_connections(connection), 1);
    speak(connection);
}

TEST(aborting_one_of_several_streams_calls_nothing, "QUIC")
{
    set_scene();
    scene.on_ready = clone_then_abort, scene.on_received = hear, scene.on_message = ct_connection_close;
    play();
    SAME(only("REZ"), "RRZ");
}

static void clone_with_priority_then_abort_all(ct_connection_t *connection)
{
    if (connection == client) {
        ct_transport_properties_set_conn_priority(scene.properties, 3);
        OK(ct_connection_clone_full(connection, NULL, scene.properties));
        return;
    }
    CHECK(ct_connection_get_priority(connection) == 3 && ct_connection_get_priority(client) == 100);
    OK(ct_connection_set_priority(connection, 4));
    ct_connection_abort_group(connection);
    ct_listener_close(listener);
}

TEST(aborting_a_group_is_an_error_for_each_member, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = clone_with_priority_then_abort_all, scene.keeps_listening = true;
    play();
    SAME(only("REZ"), "RREE");
}
