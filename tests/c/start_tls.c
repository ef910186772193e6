/* taps_start_tls, on every byte stream that can carry TLS. */
#include "harness.h"

#define LATER "{startTls: true}"
#define LATER_BY_LINES "{startTls: true, framer: 'line'}"

static taps_error_code on_secured(struct taps_flow_operations *ops)
{
    return note(ops, 'S'), TAPS_OK;
}

static void start_tls(struct end *end)
{
    end->ops->on_secured = on_secured;
    OK(taps_start_tls(end->ctx, end->flow));
}

static void take(struct end *end, const char *expected)
{
    unsigned char buffer[64] = "";
    uint32_t length;

    UNTIL(!taps_read(end->ctx, end->flow, buffer, (uint32_t)strlen(expected), &length, NULL, 0));
    SAME((char *)buffer, expected);
}

TEST(earlier_writes_leave_in_the_clear_and_later_ones_wait_for_tls, "layered")
{
    enum { CLEAR = 3000000 };
    static unsigned char buffer[CLEAR];
    uint32_t length, total = 0;

    connect_pair(LATER, LATER);
    CHECK(!number(&client, "security") && !number(&server, "security"));
    OK(taps_write(client_ctx, client.flow, buffer, CLEAR, NULL, 0));
    start_tls(&client);
    EQUAL(taps_start_tls(client_ctx, client.flow), TAPS_ERROR_BAD_ARGUMENT);
    OK(say(&client, "secret"));
    OK(taps_shutdown(client_ctx, client.flow));
    start_reading(&client);
    UNTIL((taps_read(server_ctx, server.flow, buffer, CLEAR - total, &length, NULL, 0), (total += length) == CLEAR));
    run_for(20);
    CHECK(!number(&client, "security"));
    start_tls(&server);
    OK(say(&server, "answer"));
    start_reading(&server);
    UNTIL(count(&client, 'S'));
    CHECK(number(&client, "security"));
    UNTIL(client.closed && server.closed);
    SAME(client.text, "answer");
    SAME(server.text, "secret");
    SAME(client.log, "SRFZ");
    SAME(server.log, "SRFZ");
}

TEST(a_handshake_that_a_framer_has_taken_in_goes_to_tls, "layered")
{
    connect_pair(LATER_BY_LINES, LATER_BY_LINES);
    OK(say(&client, "STARTTLS"));
    start_tls(&client);
    OK(say(&client, "secret"));
    run_for(30);
    take(&server, "STARTTLS");
    run_for(30);
    start_tls(&server);
    start_reading(&server);
    UNTIL(server.received || server.closed);
    SAME(server.text, "secret");
    CHECK(number(&server, "security"));
}

static void check_injection(const char *properties, bool is_from_client, int delay)
{
    static struct end ends[8], *end = ends;
    struct end *other = join(end, properties), *victim = is_from_client ? other : end;
    struct end *injector = is_from_client ? end : other;

    OK(say(injector, "go"));
    OK(say(injector, "injected"));
    run_for(20);
    take(victim, "go");
    run_for(delay);
    start_tls(victim);
    start_reading(victim);
    start_tls(injector);
    UNTIL(victim->closed);
    SAME(victim->log, "EZ");
    EQUAL(victim->status, TAPS_ERROR_SECURITY);
    end++;
}

TEST(cleartext_behind_the_go_ahead_never_reaches_the_program, "layered")
{
    const char *forms[] = {LATER, LATER_BY_LINES};

    for (int i = 0; i < 2; i++) {
        start_listener(forms[i]);
        for (int variant = 0; variant < 4; variant++)
            check_injection(forms[i], variant & 1, variant & 2 ? 20 : 0);
        OK(taps_close(server_ctx, listener.flow));
        UNTIL(listener.closed);
    }
}

/* Lines, from a framer that uses all that it is given, and keeps what it has not delivered. */
struct hoard {
    unsigned char bytes[8192];
    size_t length;
};

static taps_error_code start_hoard(struct taps_framing *framing, void **state, int is_client)
{
    (void)framing, (void)is_client;
    return (*state = calloc(1, sizeof(struct hoard))) ? TAPS_OK : TAPS_ERROR_OUT_OF_MEMORY;
}

static taps_error_code send_line(struct taps_framing *framing, void *state, const unsigned char *message,
                                 size_t length, const char *metadata)
{
    (void)state, (void)metadata;
    taps_framer_send(framing, message, length);
    return taps_framer_send(framing, (const unsigned char *)"\n", 1);
}

static taps_error_code hoard_input(struct taps_framing *framing, void *state, const unsigned char *bytes,
                                   size_t length, size_t *used)
{
    struct hoard *hoard = state;

    for (*used = 0; *used < length; ++*used)
        if (bytes[*used] != '\n') {
            hoard->bytes[hoard->length++] = bytes[*used];
        } else {
            taps_framer_deliver(framing, hoard->bytes, hoard->length, NULL);
            hoard->length = 0;
        }
    return TAPS_OK;
}

TEST(a_framer_cannot_carry_cleartext_into_tls, "layered")
{
    struct taps_framer framer = {
        .size = sizeof framer, .start = start_hoard, .send = send_line, .receive = hoard_input, .release = free};

    prepare(&listener, server_ctx, server_properties);
    set(&listener, LATER);
    OK(taps_add_framer(server_ctx, listener.flow, &framer));
    OK(taps_accept(server_ctx, listener.flow, 0, NULL, 0));
    port = (uint16_t)number(&listener, "port");
    open_client(&client, LATER);
    OK(say(&client, "go\ninjected "));
    UNTIL(client.ops && accepted_count);
    take(&server, "go");
    start_tls(&server);
    start_reading(&server);
    start_tls(&client);
    OK(say(&client, "line\n"));
    UNTIL(server.closed || server.received);
    EQUAL(server.status, TAPS_ERROR_SECURITY);
}
