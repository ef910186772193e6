/* taps_write and the callbacks that follow it. */
#include "harness.h"

TEST(writes_before_connecting_arrive_in_order, "any")
{
    start_listener("");
    open_client(&client, "");
    char words[] = "one ";
    OK(say(&client, words));
    memset(words, 'x', 4); /* The library has its own copy. */
    OK(say(&client, "two"));
    UNTIL(accepted_count);
    server.ops->on_readable = consume;
    UNTIL(server.received == 7);
    SAME(server.text, "one two");
}

TEST(a_write_past_the_limit_is_refused_whole, "any")
{
    start_listener("");
    open_client(&client, "{sendQueueLimit: 10}");
    OK(say(&client, "1234567"));
    EQUAL(say(&client, "abcd"), TAPS_ERROR_WOULD_BLOCK);
    HAS(taps_last_error(client_ctx), "sendQueueLimit");
    OK(say(&client, "890"));
    EQUAL(number(&client, "bytesQueued"), 10);
    UNTIL(accepted_count);
    server.ops->on_readable = consume;
    UNTIL(server.received == 10);
    OK(say(&client, "abcd"));
    UNTIL(server.received == 14);
    SAME(server.text, "1234567890abcd");
}

TEST(the_default_limit_is_64_mib, "reliable")
{
    start_listener("");
    open_client(&client, "");
    send_pattern(&client, 64 * MIB);
    EQUAL(say(&client, "x"), TAPS_ERROR_WOULD_BLOCK);
}

TEST(all_written_follows_each_run_even_if_installed_late, "any")
{
    connect_pair("", "");
    OK(say(&client, "a"));
    OK(say(&client, "b"));
    run_for(20);
    client.ops->on_all_written = log_all_written;
    run_for(20);
    SAME(client.log, "A");
    OK(say(&client, "c"));
    run_for(20);
    SAME(client.log, "AA");
}

static taps_error_code write_when_writable(struct taps_flow_operations *ops)
{
    if (count(note(ops, 'W'), 'W') == 3)
        ops->on_writable = NULL;
    return say(ops->userData, "x");
}

TEST(all_written_comes_before_the_next_writable, "any")
{
    connect_pair("", "");
    client.ops->on_all_written = log_all_written;
    client.ops->on_writable = write_when_writable;
    UNTIL(count(&client, 'A') == 3);
    SAME(client.log, "WAWAWA");
}

TEST(writable_and_all_written_wait_for_the_queue, "reliable")
{
    connect_pair("", "");
    send_pattern(&client, 32 * MIB);
    client.ops->on_all_written = log_all_written;
    client.ops->on_writable = log_writable;
    run_for(100);
    SAME(client.log, "");
    server.ops->on_readable = consume;
    UNTIL(count(&client, 'W'));
    CHECK(!strncmp(client.log, "AW", 2));
}

TEST(both_ends_writing_32_mib_at_once_do_not_deadlock, "reliable")
{
    connect_pair("", "");
    send_pattern(&client, 32 * MIB);
    send_pattern(&server, 32 * MIB);
    client.verify = server.verify = true;
    client.ops->on_readable = server.ops->on_readable = consume;
    UNTIL(client.received == 32 * MIB && server.received == 32 * MIB);
}

static int next_context;
static size_t unsent_total;

static void on_sent(struct taps_flow_operations *ops, int context)
{
    OK(ops->status);
    EQUAL(context, next_context++);
}

static void on_send_failure(struct taps_flow_operations *ops, int context, const unsigned char *unsent)
{
    size_t length = (size_t)number(ops->userData, "unsentLength");

    EQUAL(ops->status, TAPS_ERROR_CLOSED);
    EQUAL(context, next_context++);
    CHECK(length > 0 && unsent[0] == (context & 255) && unsent[length - 1] == (context & 255));
    unsent_total += length;
}

TEST(each_write_is_reported_once_with_its_context, "reliable")
{
    static unsigned char message[30000];

    connect_pair("", "");
    client.ops->on_sent = on_sent;
    client.ops->on_send_failure = on_send_failure;
    for (int i = 0; i < 1500; i++) {
        TAPS_OPTARGS_DECLARE(1);
        TAPS_OPTARG_INT(TAPS_TAG_CONTEXT, i);
        memset(message, i, sizeof message);
        OK(taps_write(client_ctx, client.flow, message, sizeof message, TAPS_OPTARGS, 1));
    }
    run_for(100);
    size_t queued = (size_t)number(&client, "bytesQueued");
    CHECK(next_context > 0 && queued > 0);
    OK(taps_abort(client_ctx, client.flow));
    UNTIL(client.closed);
    EQUAL(next_context, 1500);
    EQUAL(unsent_total, queued);
}

TEST(direction_limits_reads_and_writes, "any")
{
    unsigned char byte;
    uint32_t length;

    connect_pair("{direction: 'unidirectional send'}", "{direction: 'unidirectional receive'}");
    EQUAL(say(&server, "x"), TAPS_ERROR_UNABLE);
    EQUAL(taps_read(client_ctx, client.flow, &byte, 1, &length, NULL, 0), TAPS_ERROR_UNABLE);
    CHECK(number(&client, "canSend") && !number(&client, "canReceive") && !number(&client, "recvMsgMaxLen"));
    CHECK(!number(&server, "canSend") && number(&server, "canReceive") && !number(&server, "sendMsgMaxLen"));
    server.ops->on_writable = log_writable;
    server.ops->on_readable = consume;
    OK(say(&client, "x"));
    UNTIL(server.received);
    SAME(server.log, "R");
}
