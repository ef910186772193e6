/* Message boundaries. */
#include "harness.h"

static unsigned char buffer[140000];
static uint32_t length;

static taps_error_code take(uint32_t room, struct taps_tlv *tags, unsigned tag_count)
{
    taps_error_code status;

    UNTIL((status = taps_read(server_ctx, server.flow, buffer, room, &length, tags, tag_count)) != TAPS_ERROR_WOULD_BLOCK);
    return status;
}

TEST(a_read_returns_at_most_one_message, "messages")
{
    connect_pair("", "");
    OK(say(&client, "one"));
    OK(say(&client, "three"));
    run_for(20);
    OK(take(100, NULL, 0));
    EQUAL(length, 3);
    OK(take(100, NULL, 0));
    EQUAL(length, 5);
}

TEST(an_empty_message_is_not_the_end_of_data, "empty")
{
    connect_pair("", "");
    server.ops->on_readable = consume;
    OK(taps_write(client_ctx, client.flow, NULL, 0, NULL, 0));
    OK(say(&client, "x"));
    UNTIL(server.received);
    SAME(server.log, "RR");
}

TEST(a_long_message_stays_queued_or_comes_in_parts, "messages")
{
    TAPS_OPTARGS_DECLARE(3);
    TAPS_OPTARG_INT(TAPS_TAG_END_OF_MESSAGE, 0);
    TAPS_OPTARG_INT(TAPS_TAG_PARTIAL_SEQNUM, 0);
    TAPS_OPTARG_INT(TAPS_TAG_PARTIAL_MESSAGE_RECEIVED, 0);

    connect_pair("", "");
    OK(say(&client, "0123456789"));
    OK(say(&client, "next"));
    EQUAL(take(4, NULL, 0), TAPS_ERROR_MESSAGE_TOO_BIG);
    EQUAL(length, 0);
    HAS(taps_last_error(server_ctx), "10 bytes");
    for (int part = 0; part < 3; part++) {
        OK(take(4, TAPS_OPTARGS, 3));
        CHECK(length == (part < 2 ? 4 : 2) && !memcmp(buffer, "0123456789" + 4 * part, length));
        EQUAL(TAPS_OPTARGS[0].value.integer, part == 2);
        EQUAL(TAPS_OPTARGS[1].value.integer, part);
        EQUAL(TAPS_OPTARGS[2].value.integer, 1);
    }
    OK(take(4, TAPS_OPTARGS, 3));
    CHECK(!memcmp(buffer, "next", 4) && TAPS_OPTARGS[0].value.integer && !TAPS_OPTARGS[2].value.integer);
}

TEST(the_longest_datagram_passes_and_a_longer_one_is_refused, "datagrams")
{
    connect_pair("", "");
    uint32_t longest = (uint32_t)number(&client, "sendMsgMaxLen");
    EQUAL(taps_write(client_ctx, client.flow, buffer, longest + 1, NULL, 0), TAPS_ERROR_MESSAGE_TOO_BIG);
    OK(taps_write(client_ctx, client.flow, buffer, longest, NULL, 0));
    OK(take(sizeof buffer, NULL, 0));
    EQUAL(length, longest);
}

TEST(an_empty_buffer_reads_nothing_and_is_not_the_end, "stream")
{
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 1);

    connect_pair("", "");
    OK(say(&client, "data"));
    OK(take(0, TAPS_OPTARGS, 1));
    EQUAL(TAPS_OPTARGS[0].value.integer, 0);
    OK(take(100, NULL, 0));
    EQUAL(length, 4);
}
