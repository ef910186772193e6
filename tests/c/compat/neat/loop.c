/* The libuv loop, and the log. */
#include <poll.h>

#include "scene.h"

TEST(an_idle_loop_wakes_within_a_second_and_never_ends_by_itself, "default")
{
    ctx = neat_init_ctx();
    OK(neat_start_event_loop(ctx, NEAT_RUN_ONCE));
    CHECK(neat_get_backend_timeout(ctx) >= 0 && neat_get_backend_timeout(ctx) <= 1000);
    long start = now_ms();
    run_for(1200);
    CHECK(now_ms() - start >= 1190);
    neat_stop_event_loop(NULL);
    neat_free_ctx(NULL);
}

TEST(another_loop_can_poll_the_backend, "TCP QUIC")
{
    start_listener("");
    open_client("");
    OK(say(&client, "polled"));
    while (!server.received) {
        struct pollfd backend = {.fd = neat_get_backend_fd(ctx), .events = POLLIN};
        poll(&backend, 1, neat_get_backend_timeout(ctx));
        OK(neat_start_event_loop(ctx, NEAT_RUN_NOWAIT));
    }
    SAME(server.text, "polled");
}

static void write_from_timer(uv_timer_t *timer)
{
    struct neat_flow_operations *ops = timer->data;

    ops->on_writable = on_writable;
    OK(neat_set_operations(ops->ctx, ops->flow, ops));
}

TEST(a_timer_may_keep_the_ops_and_is_closed_with_the_context, "TCP")
{
    uv_timer_t timer;

    connect_pair();
    uv_timer_init(neat_get_event_loop(ctx), &timer);
    timer.data = client.ops;
    uv_timer_start(&timer, write_from_timer, 1, 1);
    UNTIL(server.received >= 6);
    free_context();
    CHECK(uv_is_closing((uv_handle_t *)&timer));
}

static void stop_on_signal(int number)
{
    (void)number;
    neat_stop_event_loop(ctx);
}

static CALLBACK(interrupt)
{
    EQUAL(neat_start_event_loop(ops->ctx, NEAT_RUN_ONCE), NEAT_ERROR_UNABLE);
    raise(SIGINT);
    return on_connected(ops);
}

TEST(the_programs_signal_handler_stays_and_may_stop_the_loop, "UDP")
{
    open_client("");
    OK(neat_set_operations(ctx, client.flow, &(struct neat_flow_operations){.on_connected = interrupt}));
    signal(SIGINT, stop_on_signal);
    OK(neat_start_event_loop(ctx, NEAT_RUN_DEFAULT));
    SAME(trace, "C");
}

static CALLBACK(on_change) { return note(ops, 'N'), 0; }

TEST(a_new_address_changes_the_network_status, "TCP")
{
    connect_pair();
    client.ops->on_network_status_changed = on_change;
    rearm(&client);
    run_for(20);
    OK(system("ip addr add 10.7.7.7/32 dev lo"));
    UNTIL(marks('N'));
}

TEST(the_log_names_causes_at_the_chosen_level, "TCP")
{
    prepare(&client, "");
    EQUAL(neat_log_file(ctx, "no/such/folder"), 1);
    OK(neat_log_file(ctx, "log"));
    neat_log_level(ctx, NEAT_LOG_OFF);
    EQUAL(neat_set_property(ctx, client.flow, "{silent"), NEAT_ERROR_BAD_ARGUMENT);
    SAME(file_text("log"), "");
    neat_log_level(ctx, NEAT_LOG_DEBUG);
    EQUAL(neat_set_property(ctx, client.flow, "{two\nlines"), NEAT_ERROR_BAD_ARGUMENT);
    OK(neat_open(ctx, client.flow, "127.0.0.1", PORT, NULL, 0));
    UNTIL(marks('E'));
    HAS(file_text("log"), "{two?lines\n");
    HAS(file_text("log"), "[DEBUG");
    HAS(file_text("log"), "[WARN taps] cannot connect to 127.0.0.1:7000: TCP 127.0.0.1:7000 connection refused");
    OK(neat_log_file(ctx, NULL));
}
