/* Reading, writing, and the order of their callbacks. */
#include "scene.h"

static CALLBACK(greet_and_listen)
{
    ops->on_writable = on_writable;
    ops->on_all_written = on_all_written;
    ops->on_readable = on_readable;
    return on_connected(ops);
}

static CALLBACK(echo)
{
    unsigned char buffer[100];
    uint32_t length;
    NEAT_OPTARGS_DECLARE(1)

    OK(neat_read(ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0));
    EQUAL(ops->stream_id, is("SCTP/UDP") ? 0 : 65535);
    NEAT_OPTARG_INT(NEAT_TAG_STREAM_ID, ops->stream_id)
    OK(neat_write(ctx, ops->flow, buffer, length, NEAT_OPTARGS, NEAT_OPTARGS_COUNT));
    return NEAT_OK;
}

TEST(edits_in_place_give_writable_all_written_and_readable_in_order, "TCP MPTCP UDP UDP-Lite SCTP/UDP QUIC tls dtls")
{
    prepare(&listener, "");
    OK(neat_set_operations(ctx, listener.flow, &(struct neat_flow_operations){.on_readable = echo}));
    OK(neat_accept(ctx, listener.flow, PORT, NULL, 0));
    open_client("");
    OK(neat_set_operations(ctx, client.flow, &(struct neat_flow_operations){.on_connected = greet_and_listen}));
    UNTIL(marks('C'));
    CHECK(!strncmp(trace, "CW", 2));
    UNTIL(client.received);
    SAME(trace, "CWAR");
    SAME(client.text, "hi");
    EQUAL(client.ops->transport_protocol, is("UDP") || is("dtls") ? NEAT_STACK_UDP
                                          : is("UDP-Lite")        ? NEAT_STACK_UDPLITE
                                          : is("MPTCP")           ? NEAT_STACK_MPTCP
                                          : is("SCTP/UDP")        ? NEAT_STACK_SCTP_UDP
                                                                  : NEAT_STACK_TCP);
}

static CALLBACK(write_much)
{
    static unsigned char much[70 * MIB];

    note(ops, 'W');
    OK(neat_write(ctx, ops->flow, much, sizeof much, NULL, 0));
    return NEAT_OK;
}

static CALLBACK(stop_writing)
{
    ops->on_writable = NULL;
    return on_all_written(ops);
}

TEST(a_write_is_taken_whole_and_all_written_precedes_the_next_writable, "TCP tls")
{
    connect_pair();
    client.ops->on_writable = write_much;
    rearm(&client);
    UNTIL(marks('W'));
    client.ops->on_all_written = stop_writing;
    server.ops->on_readable = NULL;
    rearm(&server);
    run_for(50);
    EQUAL(marks('A'), 0);
    server.ops->on_readable = on_readable;
    rearm(&server);
    UNTIL(server.received == 70 * MIB && !client.ops->on_writable);
    EQUAL(marks('W'), 1);
}

TEST(all_written_waits_for_a_writable_dispatch, "TCP UDP")
{
    connect_pair();
    client.ops->on_all_written = on_all_written;
    rearm(&client);
    OK(say(&client, "a"));
    OK(say(&client, ""));
    run_for(50);
    SAME(trace, "r");
    client.ops->on_writable = on_writable;
    rearm(&client);
    UNTIL(server.received == 3);
    SAME(trace, "rWAr");
}

static CALLBACK(only_note_readable) { return note(ops, 'R'), 0; }
static CALLBACK(only_note_writable) { return note(ops, 'W'), 0; }

TEST(readable_and_writable_repeat_and_writable_outlasts_a_shutdown, "TCP")
{
    int peer = connect_to_raw();

    EQUAL(write(peer, "x", 1), 1);
    client.ops->on_readable = only_note_readable;
    client.ops->on_writable = only_note_writable;
    client.ops->on_all_written = on_all_written;
    OK(say(&client, "bye"));
    OK(neat_shutdown(ctx, client.flow));
    UNTIL(marks('R') > 3 && marks('W') > 3);
    EQUAL(marks('A'), 0);
    SAME(raw_text(peer), "bye");
    EQUAL(read(peer, trace, 1), 0);
    EQUAL(say(&client, "more"), NEAT_ERROR_IO);
}

TEST(a_read_takes_from_one_datagram_and_keeps_the_rest, "UDP")
{
    unsigned char buffer[8];
    uint32_t length = 99;
    int peer;

    start_listener("");
    OK(neat_set_operations(ctx, listener.flow, &(struct neat_flow_operations){.on_connected = on_connected}));
    peer = raw_client(SOCK_DGRAM);
    EQUAL(write(peer, "abcde", 5) + write(peer, "", 0) + write(peer, "fg", 2), 7);
    UNTIL(server.flow);
    OK(neat_read(ctx, server.flow, buffer, 3, &length, NULL, 0));
    CHECK(length == 3 && !memcmp(buffer, "abc", 3));
    server.ops->on_readable = on_readable;
    rearm(&server);
    UNTIL(server.received == 4);
    SAME(trace, "crr");
    SAME(server.text, "defg");
    EQUAL(neat_read(ctx, server.flow, buffer, 8, &length, NULL, 0), NEAT_ERROR_WOULD_BLOCK);
    EQUAL(length, 0);
    EQUAL(neat_write(ctx, server.flow, (unsigned char[70000]){0}, 70000, NULL, 0), NEAT_ERROR_MESSAGE_TOO_BIG);
}

TEST(message_mode_drops_tcp_and_reads_whole_messages, "default")
{
    const char *both = JSON({"transport": {"value": ["TCP", "SCTP/UDP"]}, "transport_type": {"value": "message"}});
    unsigned char buffer[8];
    uint32_t length;
    NEAT_OPTARGS_DECLARE(NEAT_OPTARGS_MAX);

    start_listener(both);
    open_client(both);
    UNTIL(marks('C') && marks('c'));
    NEAT_OPTARGS_INIT();
    NEAT_OPTARG_INT(NEAT_TAG_STREAM_ID, 122);
    NEAT_OPTARG_INT(NEAT_TAG_UNORDERED, 1);
    NEAT_OPTARG_INT(NEAT_TAG_PARTIAL_RELIABILITY_METHOD, 0x20);
    EQUAL(neat_write(ctx, server.flow, (unsigned char *)"whole", 5, NEAT_OPTARGS, NEAT_OPTARGS_COUNT), NEAT_ERROR_BAD_ARGUMENT);
    NEAT_OPTARG_INT(NEAT_TAG_PARTIAL_RELIABILITY_VALUE, 5);
    OK(neat_write(ctx, server.flow, (unsigned char *)"whole", 5, NEAT_OPTARGS, NEAT_OPTARGS_COUNT));
    client.ops->on_readable = only_note_readable;
    rearm(&client);
    UNTIL(marks('R'));
    EQUAL(client.ops->stream_id, 122);
    EQUAL(neat_read(ctx, client.flow, buffer, 4, &length, NULL, 0), NEAT_ERROR_MESSAGE_TOO_BIG);
    OK(neat_read(ctx, client.flow, buffer, 8, &length, NULL, 0));
    EQUAL(length, 5);
    EQUAL(neat_set_primary_dest(ctx, client.flow, "no address"), NEAT_ERROR_BAD_ARGUMENT);
}

TEST(tags_are_filled_in_or_ignored, "TCP")
{
    struct neat_tlv tags[] = {{NEAT_TAG_TRANSPORT_STACK, NEAT_TYPE_STRING, {7}}, {NEAT_TAG_STREAM_ID, NEAT_TYPE_FLOAT, {7}},
                              {NEAT_TAG_UNORDERED_SEQNUM, NEAT_TYPE_FLOAT, {7}}, {NEAT_TAG_LAST, NEAT_TYPE_INTEGER, {7}}};
    unsigned char buffer[8];
    uint32_t length;
    int peer = connect_to_raw();

    OK(neat_write(ctx, client.flow, (unsigned char *)"a", 1, tags, 4));
    EQUAL(write(peer, "b", 1), 1);
    UNTIL(neat_read(ctx, client.flow, buffer, 8, &length, tags, 4) == NEAT_OK);
    CHECK(tags[0].type == NEAT_TYPE_INTEGER && tags[0].value.integer == NEAT_STACK_TCP);
    CHECK(!tags[1].value.integer && !tags[2].value.integer && tags[3].value.integer == 7);
    tags[1].value.integer = 5;
    OK(neat_write(ctx, client.flow, (unsigned char *)"c", 1, tags + 1, 1));
    tags[1].value.integer = NEAT_INVALID_STREAM;
    EQUAL(neat_write(ctx, client.flow, (unsigned char *)"d", 1, tags + 1, 1), NEAT_ERROR_BAD_ARGUMENT);
    SAME(raw_text(peer), "ac");
}

static void on_send_failure(struct neat_flow_operations *ops, int context, const unsigned char *unsent)
{
    note(ops, 'F');
    CHECK(context == 42 && !memcmp(unsent, "lost", 4));
}

TEST(a_reset_returns_what_was_queued_and_gives_an_io_error, "TCP")
{
    static unsigned char much[32 * MIB];
    int peer = connect_to_raw();

    OK(neat_write(ctx, client.flow, much, sizeof much, NULL, 0));
    client.ops->on_send_failure = on_send_failure;
    OK(neat_write(ctx, client.flow, (unsigned char *)"lost", 4, &(struct neat_tlv){NEAT_TAG_CONTEXT, NEAT_TYPE_INTEGER, {42}}, 1));
    raw_reset(peer);
    UNTIL(marks('E'));
    SAME(trace, "FXE");
    EQUAL(client.status, NEAT_ERROR_IO);
}

static void on_rate_hint(struct neat_flow_operations *ops, uint32_t rate)
{
    CHECK(rate > 0);
    ops->on_rate_hint = NULL;
}

TEST(a_path_that_keeps_up_gives_a_rate_hint, "TCP")
{
    connect_pair();
    client.ops->on_rate_hint = on_rate_hint;
    rearm(&client);
    while (client.ops->on_rate_hint) {
        OK(say(&client, "some data"));
        run_for(10);
    }
}
