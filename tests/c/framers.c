/* Framers written in C. Each message is: length, letter (its metadata), bytes. */
#include "harness.h"

struct peer {
    bool greeted, stopping;
};

static int live, sends;
static const char *greeting = "H";

static taps_error_code put(struct taps_framing *framing, char kind, const unsigned char *bytes, size_t length)
{
    unsigned char header[] = {(unsigned char)length, (unsigned char)kind};

    OK(taps_framer_send(framing, header, 2));
    return taps_framer_send(framing, bytes, length);
}

static taps_error_code start(struct taps_framing *framing, void **state, int is_client)
{
    CHECK(*state == &live);
    *state = calloc(1, sizeof(struct peer));
    live++;
    if (is_client)
        OK(put(framing, *greeting, NULL, 0));
    return TAPS_ERROR_WOULD_BLOCK;
}

static taps_error_code send_hook(struct taps_framing *framing, void *state, const unsigned char *message,
                                 size_t length, const char *metadata)
{
    CHECK(((struct peer *)state)->greeted);
    sends++;
    return length > 255 ? TAPS_ERROR_MESSAGE_TOO_BIG : put(framing, metadata ? *metadata : 'm', message, length);
}

/* H is answered with h, and B (bye) with b. */
static taps_error_code receive(struct taps_framing *framing, void *state, const unsigned char *bytes,
                               size_t length, size_t *count)
{
    struct peer *peer = state;

    *count = 2u + bytes[0];
    if (length < *count)
        return TAPS_ERROR_WOULD_BLOCK;
    if (bytes[1] == 'H' || bytes[1] == 'B')
        OK(put(framing, bytes[1] == 'H' ? 'h' : 'b', NULL, 0));
    if (bytes[1] == 'H' || bytes[1] == 'h' || (bytes[1] == 'b' && peer->stopping))
        return peer->greeted = true, taps_framer_done(framing);
    if (!peer->greeted || bytes[1] == '!')
        return taps_framer_fail(framing, "no manners");
    if (bytes[1] == 'B' || bytes[1] == 'b')
        return TAPS_OK;
    return taps_framer_deliver(framing, bytes + 2, bytes[0], (char[]){(char)bytes[1], 0});
}

static taps_error_code stop(struct taps_framing *framing, void *state)
{
    ((struct peer *)state)->stopping = true;
    OK(put(framing, 'B', NULL, 0));
    return TAPS_ERROR_WOULD_BLOCK;
}

static void release(void *state)
{
    live--;
    free(state);
}

static const struct taps_framer polite = {sizeof polite, &live, start, send_hook, receive, stop, release};

static void begin(int layers)
{
    prepare(&listener, server_ctx, server_properties);
    prepare(&client, client_ctx, client_properties);
    for (int layer = 0; layer < layers; layer++) {
        OK(taps_add_framer(server_ctx, listener.flow, &polite));
        OK(taps_add_framer(client_ctx, client.flow, &polite));
    }
    OK(taps_accept(server_ctx, listener.flow, 0, NULL, 0));
    port = (uint16_t)number(&listener, "port");
    OK(taps_open(client_ctx, client.flow, "127.0.0.1", port, NULL, 0));
}

static taps_error_code say_as(struct end *end, const char *kind, const char *message)
{
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_STRING(TAPS_TAG_METADATA, kind);
    return taps_write(end->ctx, end->flow, (const unsigned char *)message, (uint32_t)strlen(message), TAPS_OPTARGS, 1);
}

static void expect(struct end *end, const char *kind, const char *message)
{
    char buffer[300] = "";
    uint32_t length;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_STRING(TAPS_TAG_METADATA, NULL);

    UNTIL(taps_read(end->ctx, end->flow, (unsigned char *)buffer, sizeof buffer, &length, TAPS_OPTARGS, 1) == TAPS_OK);
    SAME(buffer, message);
    SAME(TAPS_OPTARGS[0].value.string, kind);
}

TEST(stacked_framers_greet_carry_metadata_and_are_released, "any")
{
    begin(2);
    OK(say_as(&client, "x", "one"));
    OK(say_as(&client, "y", ""));
    UNTIL(accepted_count);
    expect(&server, "x", "one");
    expect(&server, "y", "");
    OK(say_as(&server, "z", "back"));
    expect(&client, "z", "back");
    EQUAL(live, 4);
    CHECK(number(&client, "preserveMsgBoundaries"));
    EQUAL(taps_add_framer(client_ctx, client.flow, &polite), TAPS_ERROR_BAD_ARGUMENT);
    free_context(&client_ctx);
    free_context(&server_ctx);
    EQUAL(live, 0);
}

TEST(a_close_waits_for_the_stop_handshake, "reliable halves")
{
    begin(1);
    UNTIL(count(&client, 'C') && accepted_count);
    server_frozen = true;
    OK(taps_close(client_ctx, client.flow));
    run_for(400);
    CHECK(!client.closed);
    server_frozen = false;
    server.ops->on_readable = consume;
    UNTIL(client.closed && server.closed);
    SAME(client.cause, "");
    SAME(server.cause, "");
    EQUAL(live, 0);
}

TEST(clones_inherit_framers, "any")
{
    struct end clone = {.ctx = client_ctx};

    begin(1);
    UNTIL(count(&client, 'C'));
    CHECK((clone.flow = taps_clone(client_ctx, client.flow, NULL)));
    OK(say_as(&clone, "c", "clone"));
    UNTIL(accepted_count == 2);
    expect(&accepted[1], "c", "clone");
    EQUAL(live, 4);
}

TEST(a_framer_that_fails_ends_the_flow_after_earlier_messages, "any")
{
    begin(1);
    UNTIL(accepted_count);
    server.ops->on_readable = consume;
    OK(say(&client, "good"));
    OK(say_as(&client, "!", "bad"));
    UNTIL(server.closed);
    EQUAL(server.received, 4);
    EQUAL(server.status, TAPS_ERROR_IO);
    HAS(server.cause, "no manners");
}

TEST(a_peer_that_fails_the_start_handshake_is_never_announced, "reliable")
{
    greeting = "?";
    begin(1);
    UNTIL(client.closed);
    CHECK(!count(&client, 'C') && client.status != TAPS_OK && !accepted_count && !sends);
    UNTIL(!live);
}

TEST(a_client_learns_that_the_listeners_framer_rejected_it, "stream resets")
{
    prepare(&listener, server_ctx, server_properties);
    OK(taps_add_framer(server_ctx, listener.flow, &polite));
    OK(taps_accept(server_ctx, listener.flow, 0, NULL, 0));
    port = (uint16_t)number(&listener, "port");
    open_client(&client, "");
    OK(say(&client, "\001?x"));
    UNTIL(client.closed);
    EQUAL(client.status, TAPS_ERROR_REMOTE);
}

TEST(the_length_limit_leaves_room_for_the_headers_of_framers, "reliable")
{
    begin(2);
    UNTIL(accepted_count);
    set(&server, "{recvMsgMaxLen: 4}");
    OK(say(&client, "four"));
    OK(say(&client, "five!"));
    server.ops->on_readable = consume;
    UNTIL(server.closed);
    CHECK(server.received == 4 && server.status == TAPS_ERROR_MESSAGE_TOO_BIG);
}

TEST(an_incomplete_framer_is_refused, "once")
{
    struct taps_framer framer = polite;

    prepare(&client, client_ctx, "{}");
    framer.size = 8;
    EQUAL(taps_add_framer(client_ctx, client.flow, &framer), TAPS_ERROR_BAD_ARGUMENT);
    framer = (struct taps_framer){.size = sizeof framer, .send = send_hook};
    EQUAL(taps_add_framer(client_ctx, client.flow, &framer), TAPS_ERROR_BAD_ARGUMENT);
    HAS(taps_last_error(client_ctx), "receive");
    EQUAL(taps_add_framer(client_ctx, client.flow, NULL), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(taps_framer_send(NULL, NULL, 0), TAPS_ERROR_BAD_ARGUMENT);
}
