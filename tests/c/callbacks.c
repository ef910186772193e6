/* When callbacks run, what they get, and what they may do. */
#include "harness.h"

#include <poll.h>

TEST(no_call_runs_a_callback, "any")
{
    connect_pair("", "");
    client.ops->on_all_written = log_all_written;
    client.ops->on_writable = log_writable;
    OK(taps_set_operations(client_ctx, client.flow, client.ops));
    OK(say(&client, "x"));
    OK(taps_shutdown(client_ctx, client.flow));
    OK(taps_close(client_ctx, client.flow));
    OK(taps_abort(client_ctx, client.flow));
    OK(taps_close(server_ctx, listener.flow));
    SAME(client.log, "");
    SAME(listener.log, "");
    UNTIL(client.closed && listener.closed);
}

static taps_error_code run_loop_inside(struct taps_flow_operations *ops)
{
    ops->on_writable = NULL;
    EQUAL(taps_start_event_loop(ops->ctx, TAPS_RUN_NOWAIT), TAPS_ERROR_UNABLE);
    HAS(taps_last_error(ops->ctx), "inside a callback");
    OK(taps_abort(ops->ctx, ops->flow));
    return note(ops, 'W'), TAPS_OK;
}

TEST(callbacks_do_not_nest, "any")
{
    connect_pair("", "");
    client.ops->on_writable = run_loop_inside;
    UNTIL(client.closed);
    SAME(client.log, "WZ");
}

static taps_error_code free_inside(struct taps_flow_operations *ops)
{
    taps_free_ctx(ops->ctx);
    taps_free_ctx(ops->ctx);
    OK(say(note(ops, 'W'), "last words"));
    CHECK(!taps_new_flow(ops->ctx));
    return TAPS_OK;
}

TEST(freeing_in_a_callback_takes_effect_when_it_returns, "any")
{
    connect_pair("", "");
    client.ops->on_writable = free_inside;
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    client_ctx = NULL;
    SAME(client.log, "WZ");
    server.ops->on_readable = consume;
    UNTIL(server.received == 10);
}

static taps_error_code call_everything(struct taps_flow_operations *ops)
{
    struct end *end = note(ops, 'Z');

    SAME(text(end, "connState"), "closed");
    EQUAL(say(end, "x"), TAPS_ERROR_CLOSED);
    OK(taps_set_operations(ops->ctx, ops->flow, ops));
    OK(taps_close(ops->ctx, ops->flow));
    OK(taps_abort(ops->ctx, ops->flow));
    taps_free_ctx(ops->ctx);
    end->closed = true;
    return TAPS_OK;
}

TEST(any_call_is_allowed_in_the_last_callback, "any")
{
    connect_pair("", "");
    client.ops->on_close = call_everything;
    free_context(&client_ctx);
    SAME(client.log, "Z");
}

TEST(a_failed_call_has_no_effect_and_no_callback, "ip")
{
    TAPS_OPTARGS_DECLARE(2);
    TAPS_OPTARG_FLOAT(TAPS_TAG_PRIORITY, 1.0);
    start_listener("");
    prepare(&client, client_ctx, client_properties);

    EQUAL(taps_open(client_ctx, client.flow, "not a host", port, TAPS_OPTARGS, 1), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(taps_accept(client_ctx, client.flow, port, TAPS_OPTARGS, 1) != TAPS_OK, true);
    EQUAL(say(&client, "early"), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(number(&client, "connPriority"), 100);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    SAME(client.log, "");

    OK(taps_open(client_ctx, client.flow, "127.0.0.1", port, NULL, 0));
    EQUAL(taps_open(client_ctx, client.flow, "127.0.0.1", port, NULL, 0), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(taps_write(client_ctx, client.flow, (const unsigned char *)"no", 2, TAPS_OPTARGS, 1), TAPS_ERROR_BAD_ARGUMENT);
    OK(say(&client, "yes"));
    UNTIL(accepted_count);
    server.ops->on_readable = consume;
    UNTIL(server.received);
    SAME(server.text, "yes");
}

TEST(ops_keep_their_address_context_and_flow, "any")
{
    connect_pair("", "");
    struct taps_flow_operations other = basic_operations(&client);
    other.on_writable = log_writable;
    OK(taps_set_operations(client_ctx, client.flow, &other));
    CHECK(client.ops->ctx == client_ctx && client.ops->flow == client.flow);
    client.ops->ctx = NULL;
    client.ops->flow = NULL;
    UNTIL(count(&client, 'W')); /* note() checks the address, ctx and flow. */
}

static void wake_client(struct taps_ctx *ctx, void *callback)
{
    (void)ctx;
    client.ops->on_writable = *(taps_flow_operations_fx *)callback;
}

static taps_error_code stop_loop(struct taps_flow_operations *ops)
{
    ops->on_writable = NULL;
    taps_stop_event_loop(ops->ctx);
    return note(ops, 'W'), TAPS_OK;
}

TEST(edits_in_place_from_a_timer_take_effect_among_few_flows_or_many, "any")
{
    taps_flow_operations_fx callback = stop_loop;

    connect_pair("", "");
    for (int round = 1; round <= 3; round++) {
        OK(taps_start_timer(client_ctx, 1, 0, wake_client, &callback, NULL));
        OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
        EQUAL(count(&client, 'W'), round);
        for (int i = 0; i < 1000; i++)
            CHECK(taps_new_flow(client_ctx));
    }
}

TEST(readable_and_writable_are_level_triggered, "any")
{
    connect_pair("", "");
    OK(say(&client, "data"));
    server.ops->on_readable = log_readable;
    client.ops->on_writable = log_writable;
    UNTIL(count(&server, 'R') >= 5 && count(&client, 'W') >= 5);
    client.ops->on_writable = NULL;
    server.ops->on_readable = consume;
    run_for(50);
    EQUAL(server.reads, 1);
}

static taps_error_code read_exactly_four(struct taps_flow_operations *ops)
{
    unsigned char buffer[4];
    uint32_t length;

    OK(taps_read(ops->ctx, ops->flow, buffer, 4, &length, NULL, 0));
    return note(ops, 'R')->received += length, TAPS_OK;
}

TEST(readable_never_fires_without_something_to_read, "any")
{
    connect_pair("", "");
    server.ops->on_readable = read_exactly_four;
    OK(say(&client, "1234"));
    OK(say(&client, "5678"));
    UNTIL(server.received == 8);
    run_for(30);
    SAME(server.log, "RR");
}

static taps_error_code connected_then_write(struct taps_flow_operations *ops)
{
    basic_operations(NULL).on_connected(ops);
    return say(ops->userData, "x");
}

TEST(a_pass_runs_connected_all_written_writable_readable, "any")
{
    start_listener("{newConnectionLimit: 1}");
    struct taps_flow_operations ops = basic_operations(&listener);
    ops.on_connected = connected_then_write;
    ops.on_all_written = log_all_written;
    ops.on_writable = log_writable;
    ops.on_readable = log_readable;
    OK(taps_set_operations(server_ctx, listener.flow, &ops));
    open_client(&client, "");
    OK(say(&client, "x"));
    UNTIL(count(&server, 'R') >= 2);
    CHECK(!strncmp(server.log, "CAW", 3));
    HAS(server.log, "WRWR");
}

TEST(clearing_readable_slows_the_peer_and_loses_nothing, "reliable")
{
    connect_pair("", "");
    send_pattern(&client, 48 * MIB);
    run_for(300);
    CHECK(number(&client, "bytesQueued") > 16 * MIB);
    server.verify = true;
    server.ops->on_readable = consume;
    UNTIL(server.received == 48 * MIB);
}

TEST(an_idle_context_never_wakes, "any")
{
    connect_pair("", "");
    client.ops->on_readable = consume;
    run_for(300);
    struct pollfd fd = {taps_get_backend_fd(client_ctx), POLLIN, 0};
    EQUAL(poll(&fd, 1, 300), 0);
    int timeout = taps_get_backend_timeout(client_ctx);
    CHECK(timeout == -1 || timeout > 5000);
}

TEST(a_busy_flow_cannot_starve_another, "reliable")
{
    static struct end quiet;

    connect_pair("", "");
    struct end *other = join(&quiet, "");
    server.ops->on_readable = other->ops->on_readable = consume;
    send_pattern(&client, 32 * MIB);
    OK(say(&quiet, "me too"));
    UNTIL(other->received);
    CHECK(server.received < 16 * MIB);
}
