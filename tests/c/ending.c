/* Closing, aborting, the end of data, and timeouts. */
#include "harness.h"

TEST(close_is_last_and_kills_the_handle, "any")
{
    connect_pair("", "");
    server.ops->on_readable = consume;
    OK(say(&client, "bye"));
    OK(taps_close(client_ctx, client.flow));
    OK(taps_close(client_ctx, client.flow));
    SAME(text(&client, "connState"), "closing");
    EQUAL(say(&client, "more"), TAPS_ERROR_CLOSED);
    UNTIL(client.closed && server.received == 3);
    SAME(client.log, "Z");
    OK(client.status);
    CHECK(taps_new_flow(client_ctx) != client.flow);
    EQUAL(taps_close(client_ctx, client.flow), TAPS_ERROR_BAD_ARGUMENT);
}

TEST(closing_an_unopened_flow_frees_it_silently, "any")
{
    prepare(&client, client_ctx, client_properties);
    OK(taps_close(client_ctx, client.flow));
    EQUAL(taps_close(client_ctx, client.flow), TAPS_ERROR_BAD_ARGUMENT);
    free_context(&client_ctx);
    SAME(client.log, "");
}

TEST(closing_while_connecting_cancels_or_delivers, "any")
{
    static struct end cancelled;

    start_listener("");
    open_client(&cancelled, "");
    OK(taps_close(client_ctx, cancelled.flow));
    open_client(&client, "");
    OK(say(&client, "note"));
    OK(taps_close(client_ctx, client.flow));
    UNTIL(accepted_count);
    server.ops->on_readable = consume;
    UNTIL(client.closed && cancelled.closed && server.received == 4);
    SAME(cancelled.log, "Z");
    SAME(client.log, "CZ");
    OK(client.status | cancelled.status);
    EQUAL(accepted_count, 1);
}

TEST(a_flow_that_stops_reading_goes_on_sending_and_closes_after_that, "any")
{
    unsigned char byte;
    uint32_t length;

    prepare(&client, client_ctx, client_properties);
    EQUAL(taps_stop_reading(client_ctx, client.flow), TAPS_ERROR_BAD_ARGUMENT);
    OK(taps_close(client_ctx, client.flow));
    connect_pair("", "");
    start_reading(&client);
    start_reading(&server);
    OK(say(&client, "unwanted"));
    UNTIL(server.received == 8 && !number(&client, "bytesUnacknowledged"));
    OK(taps_stop_reading(server_ctx, server.flow));
    /* An implicit QUIC stream fails if the peer's stop costs it data. */
    if (strncmp(text(&client, "transport"), "QUIC", 4))
        OK(say(&client, "more"));
    run_for(30);
    EQUAL(taps_read(server_ctx, server.flow, &byte, 1, &length, NULL, 0), TAPS_ERROR_CLOSED);
    CHECK(!number(&server, "canReceive") && number(&server, "canSend"));
    OK(say(&server, "answer"));
    OK(taps_shutdown(server_ctx, server.flow));
    UNTIL(client.received == 6 && server.closed);
    EQUAL(server.received, 8);
    OK(server.status);
}

TEST(close_delivers_everything_although_input_is_unread, "reliable")
{
    connect_pair("", "{allowHalfClose: true}");
    send_pattern(&server, 8 * MIB);
    send_pattern(&client, 24 * MIB);
    OK(taps_close(client_ctx, client.flow));
    run_for(100);
    CHECK(!client.closed);
    server.verify = true;
    server.ops->on_readable = consume;
    UNTIL(client.closed);
    OK(client.status);
    free_context(&client_ctx);
    UNTIL(count(&server, 'F'));
    EQUAL(server.received, 24 * MIB);
}

static taps_error_code answer_each_read(struct taps_flow_operations *ops)
{
    unsigned char buffer[1000];
    uint32_t length;

    OK(taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0));
    server.received += length;
    /* It fails sooner or later. */
    taps_write(ops->ctx, ops->flow, buffer, sizeof buffer, NULL, 0);
    return TAPS_OK;
}

TEST(writing_to_a_peer_that_has_closed_loses_nothing_that_it_sent, "reliable")
{
    static const unsigned char message[1000];

    /* SCTP alone acknowledges more than this limit lets the flow hold. */
    connect_pair("", transport_has("halves") ? "" : "{recvQueueLimit: 4096}");
    for (int i = 0; i < 30; i++)
        OK(taps_write(client_ctx, client.flow, message, sizeof message, NULL, 0));
    OK(taps_close(client_ctx, client.flow));
    UNTIL(client.closed);
    OK(client.status);
    free_context(&client_ctx);
    server.ops->on_readable = answer_each_read;
    UNTIL(server.closed);
    EQUAL(server.received, 30 * sizeof message);
}

TEST(close_fails_when_the_peer_makes_no_progress, "reliable resets")
{
    connect_pair("{closeTimeout: 200}", "");
    send_pattern(&client, 32 * MIB);
    OK(taps_close(client_ctx, client.flow));
    UNTIL(client.closed && server.closed);
    SAME(client.log, "TZ");
    EQUAL(client.status, TAPS_ERROR_TIMED_OUT);
    HAS(client.cause, "closeTimeout");
    SAME(server.log, "XZ");
}

TEST(close_fails_when_the_peer_resets_first, "reliable")
{
    connect_pair("", "");
    send_pattern(&client, 32 * MIB);
    OK(taps_close(client_ctx, client.flow));
    run_for(20);
    OK(taps_abort(server_ctx, server.flow));
    UNTIL(client.closed);
    SAME(client.log, "XZ");
    EQUAL(client.status, TAPS_ERROR_REMOTE);
}

TEST(abort_drops_the_queue_and_resets, "reliable resets")
{
    connect_pair("", "");
    server.ops->on_readable = consume;
    send_pattern(&client, 32 * MIB);
    OK(taps_abort(client_ctx, client.flow));
    UNTIL(client.closed && server.closed);
    SAME(client.log, "Z");
    EQUAL(client.status, TAPS_ERROR_CLOSED);
    CHECK(server.received < 32 * MIB && count(&server, 'X') && !count(&server, 'F'));
}

TEST(error_stands_in_for_aborted, "reliable resets")
{
    connect_pair("", "");
    server.ops->on_aborted = NULL;
    OK(taps_abort(client_ctx, client.flow));
    UNTIL(server.closed);
    SAME(server.log, "EZ");
    EQUAL(server.status, TAPS_ERROR_REMOTE);
    HAS(server.cause, "reset");
}

TEST(data_that_came_before_a_reset_is_delivered_first, "tcp")
{
    connect_pair("", "");
    server_frozen = true;
    OK(say(&client, "last words"));
    OK(taps_abort(client_ctx, client.flow));
    UNTIL(client.closed);
    server_frozen = false;
    server.ops->on_readable = consume;
    UNTIL(server.closed);
    SAME(server.log, "RXZ");
    SAME(server.text, "last words");
}

TEST(writing_to_a_peer_that_has_gone_fails_without_a_signal, "tcp")
{
    connect_pair("", "");
    free_context(&server_ctx);
    UNTIL(say(&client, "anyone?") != TAPS_OK);
    UNTIL(client.closed);
    SAME(client.log, "XZ");
}

TEST(a_refused_connection_gives_error_then_close, "handshake")
{
    start_listener("");
    free_context(&server_ctx);
    open_client(&client, "");
    UNTIL(client.closed);
    SAME(client.log, "EZ");
    EQUAL(client.status, TAPS_ERROR_REFUSED);
    HAS(client.cause, "127.0.0.1");
}

TEST(a_flow_that_is_given_the_port_it_calls_does_not_take_itself_for_the_peer, "ip")
{
    static const char *const hosts[] = {"127.0.0.1", "0.0.0.0", "::1", "::"};

    /* SCTP over UDP also goes to 9899. */
    OK(system("echo 9899 9900 > /proc/sys/net/ipv4/ip_local_port_range"));
    for (int i = 0; i < 40; i++) {
        prepare(&client, client_ctx, client_properties);
        OK(taps_open(client_ctx, client.flow, hosts[i % 4], 9899, NULL, 0));
        OK(say(&client, "x"));
        UNTIL(client.ops);
        if (transport_has("handshake")) {
            SAME(client.log, "EZ");
            EQUAL(client.status, TAPS_ERROR_REFUSED);
            continue;
        }
        client.ops->on_readable = consume;
        run_for(10);
        EQUAL(client.received, 0);
        OK(taps_close(client_ctx, client.flow));
        UNTIL(client.closed);
    }
}

TEST(a_flow_for_which_no_port_is_left_says_so, "ip")
{
    static struct end other;

    start_listener("");
    OK(system("echo 9900 9900 > /proc/sys/net/ipv4/ip_local_port_range"));
    join(&client, "");
    open_client(&other, "");
    UNTIL(other.closed);
    SAME(other.log, "EZ");
    EQUAL(other.status, TAPS_ERROR_UNABLE);
    HAS(other.cause, "no local port");
}

TEST(an_idle_flow_times_out_and_error_stands_in, "any")
{
    connect_pair("", "");
    set(&server, "{idleTimeout: 300}");
    server.ops->on_readable = consume;
    server.ops->on_timeout = NULL;
    for (int i = 0; i < 10; i++) {
        OK(say(&client, "x"));
        run_for(50);
    }
    CHECK(!server.closed);
    UNTIL(server.closed);
    HAS(server.log, "REZ");
    EQUAL(server.status, TAPS_ERROR_TIMED_OUT);
}

TEST(shutdown_ends_sending_only, "reliable halves")
{
    connect_pair("", "{allowHalfClose: true}");
    client.ops->on_readable = server.ops->on_readable = consume;
    OK(say(&client, "question"));
    OK(taps_shutdown(client_ctx, client.flow));
    EQUAL(say(&client, "x"), TAPS_ERROR_CLOSED);
    UNTIL(count(&server, 'F'));
    run_for(50);
    SAME(server.log, "RF");
    CHECK(number(&server, "canSend") && !number(&server, "canReceive"));
    OK(say(&server, "answer"));
    OK(taps_close(server_ctx, server.flow));
    UNTIL(client.closed && server.closed);
    SAME(client.log, "RFZ");
    SAME(client.text, "answer");
    OK(client.status | server.status);
}

TEST(after_the_end_of_data_a_flow_closes_itself_once_it_has_nothing_to_write, "reliable halves")
{
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 1);

    connect_pair("", "");
    server.ops->on_readable = consume;
    server.ops->on_writable = log_writable;
    OK(taps_write(client_ctx, client.flow, (const unsigned char *)"end", 3, TAPS_OPTARGS, 1));
    UNTIL(count(&server, 'F'));
    run_for(50);
    SAME(text(&server, "connState"), "established");
    send_pattern(&server, 16 * MIB);
    server.ops->on_writable = NULL;
    client.verify = true;
    client.ops->on_readable = consume;
    UNTIL(client.closed && server.closed);
    EQUAL(client.received, 16 * MIB);
    CHECK(count(&server, 'F') == 1 && count(&client, 'F') == 1);
    OK(client.status | server.status);
}

TEST(the_end_of_data_waits_behind_unread_data, "reliable")
{
    connect_pair("", "");
    OK(say(&client, "unread"));
    OK(taps_close(client_ctx, client.flow));
    UNTIL(client.closed);
    OK(client.status);
    run_for(50);
    SAME(server.log, "");
    server.ops->on_readable = consume;
    UNTIL(server.closed);
    SAME(server.log, "RFZ");
    OK(server.status);
}

TEST(freeing_hands_over_what_it_can, "any")
{
    connect_pair("", "");
    OK(say(&server, "unread"));
    run_for(20);
    OK(say(&client, "farewell"));
    free_context(&client_ctx);
    SAME(client.log, "Z");
    OK(client.status);
    server.ops->on_readable = consume;
    UNTIL(server.received == 8);
}

TEST(freeing_is_not_ok_while_the_system_still_holds_data, "tcp")
{
    connect_pair("", "");
    send_pattern(&client, MIB);
    UNTIL(number(&client, "bytesQueued") == 0);
    free_context(&client_ctx);
    SAME(client.log, "Z");
    EQUAL(client.status, TAPS_ERROR_CLOSED);
    server.ops->on_readable = consume;
    UNTIL(server.received == MIB);
}

static taps_error_code free_on_connected(struct taps_flow_operations *ops)
{
    basic_operations(NULL).on_connected(ops);
    taps_free_ctx(ops->ctx);
    server_ctx = NULL;
    return TAPS_OK;
}

TEST(a_flow_that_was_never_announced_goes_silently, "any")
{
    static struct end clients[3];

    start_listener("");
    struct taps_flow_operations ops = basic_operations(&listener);
    ops.on_connected = free_on_connected;
    OK(taps_set_operations(server_ctx, listener.flow, &ops));
    server_frozen = true;
    for (int i = 0; i < 3; i++) {
        open_client(&clients[i], "");
        OK(say(&clients[i], "x"));
    }
    run_for(30);
    server_frozen = false;
    UNTIL(listener.closed);
    EQUAL(accepted_count, 1);
    SAME(listener.log, "Z");
}

TEST(a_slow_transfer_is_not_idle_and_other_properties_are_no_activity, "reliable")
{
    static unsigned char buffer[200000];
    uint32_t length;

    connect_pair("", "");
    set(&client, "{idleTimeout: 800}");
    send_pattern(&client, 2 * MIB);
    while (number(&client, "bytesQueued") || number(&client, "bytesUnacknowledged")) {
        run_for(40);
        taps_read(server_ctx, server.flow, buffer, sizeof buffer, &length, NULL, 0);
        CHECK(!client.closed);
    }
    UNTIL(client.closed || (set(&client, "{_busy: true}"), false));
}

TEST(freeing_resets_a_flow_whose_data_it_must_drop, "reliable resets")
{
    connect_pair("", "");
    send_pattern(&client, 32 * MIB);
    free_context(&client_ctx);
    SAME(client.log, "EZ");
    HAS(client.cause, "freed");
    server.ops->on_readable = consume;
    UNTIL(server.closed);
    CHECK(count(&server, 'X') && !count(&server, 'F'));
}
