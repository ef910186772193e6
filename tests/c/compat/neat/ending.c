/* When on_close fires, and when it does not. */
#include <sys/wait.h>

#include "scene.h"

TEST(close_calls_back_at_once_and_still_delivers, "TCP MPTCP QUIC tls")
{
    static unsigned char much[20 * MIB];

    connect_pair();
    OK(neat_write(ctx, client.flow, much, sizeof much, NULL, 0));
    OK(neat_close(ctx, client.flow));
    SAME(trace, "Z");
    client.flow = NULL;
    UNTIL(marks('z') || strlen(trace) == sizeof trace - 1);
    UNTIL(server.received == sizeof much);
}

static CALLBACK(use_after_closing)
{
    uint32_t length = 1;

    on_close(ops);
    OK(neat_close(ctx, ops->flow));
    OK(neat_set_operations(ctx, ops->flow, ops));
    EQUAL(neat_read(ctx, ops->flow, (unsigned char[1]){0}, 1, &length, NULL, 0), NEAT_ERROR_IO);
    EQUAL(length, 0);
    EQUAL(say(&client, "late"), NEAT_ERROR_IO);
    return NEAT_OK;
}

static CALLBACK(close_in_writable)
{
    note(ops, 'W');
    OK(say(&client, "x"));
    OK(neat_close(ctx, ops->flow));
    OK(neat_abort(ctx, ops->flow));
    CHECK(ops->flow == client.flow);
    return NEAT_OK;
}

TEST(a_closed_flow_can_be_touched_and_gets_nothing_more, "TCP UDP")
{
    connect_pair();
    OK(say(&server, "unread"));
    client.ops->on_close = use_after_closing;
    client.ops->on_writable = close_in_writable;
    client.ops->on_all_written = on_all_written;
    client.ops->on_readable = on_readable;
    rearm(&client);
    UNTIL(server.received);
    CHECK(!strncmp(trace, "WZr", 3));
}

TEST(the_peers_end_is_noticed_only_while_reading, "TCP MPTCP QUIC tls")
{
    connect_pair();
    OK(say(&server, "last words"));
    OK(neat_shutdown(ctx, server.flow));
    run_for(100);
    SAME(trace, "");
    OK(say(&client, "answer"));
    client.ops->on_readable = on_readable;
    rearm(&client);
    UNTIL(marks('z'));
    HAS(trace, "R");
    CHECK(marks('Z') == 1 && marks('R') == 1 && marks('r') == 1 && strlen(trace) == 4);
    SAME(server.text, "answer");
}

TEST(an_sctp_shutdown_is_noticed_without_reading, "SCTP/UDP")
{
    connect_pair();
    OK(neat_close(ctx, server.flow));
    UNTIL(marks('Z'));
    SAME(trace, "zZ");
}

TEST(a_second_read_in_one_callback_sees_the_end, "TCP")
{
    int peer = connect_to_raw();
    uint32_t length = 1;

    close(peer);
    UNTIL(neat_read(ctx, client.flow, (unsigned char[1]){0}, 1, &length, NULL, 0) == NEAT_OK);
    EQUAL(length, 0);
}

TEST(an_abort_gives_the_peer_aborted_then_error_and_no_close, "TCP QUIC tls")
{
    connect_pair();
    OK(neat_abort(ctx, server.flow));
    SAME(trace, "z");
    run_for(200);
    SAME(trace, "zXE");
    EQUAL(client.status, NEAT_ERROR_INTERNAL);
    OK(neat_close(ctx, client.flow));
    SAME(trace, "zXEZ");
}

TEST(data_that_came_before_a_reset_is_offered_first, "TCP")
{
    int peer = connect_to_raw();

    EQUAL(write(peer, "first", 5), 5);
    raw_reset(peer);
    client.ops->on_readable = on_readable;
    rearm(&client);
    UNTIL(marks('E'));
    SAME(trace, "RXE");
}

TEST(a_user_timeout_gives_timeout_alone, "TCP")
{
    static unsigned char much[32 * MIB];

    connect_to_raw();
    OK(neat_change_timeout(ctx, client.flow, 1));
    OK(neat_write(ctx, client.flow, much, sizeof much, NULL, 0));
    UNTIL(marks('T'));
    run_for(50);
    SAME(trace, "T");
}

TEST(an_icmp_error_gives_on_error_and_the_flow_stays, "UDP")
{
    open_client("");
    UNTIL(marks('C'));
    OK(say(&client, "anyone?"));
    UNTIL(marks('E'));
    EQUAL(client.status, NEAT_ERROR_INTERNAL);
    free_context();
    SAME(trace, "CEZ");
}

TEST(a_failed_connect_gives_one_error_and_never_a_close, "TCP default QUIC")
{
    open_client(JSON({"initiateTimeout": 300}));
    OK(neat_set_operations(ctx, client.flow, &(struct neat_flow_operations){.userData = trace, .on_error = on_close}));
    UNTIL(marks('Z'));
    EQUAL(client.status, NEAT_ERROR_UNABLE);
    client.ops->on_close = on_connected;
    OK(neat_close(ctx, client.flow));
    run_for(20);
    OK(neat_close(ctx, client.flow));
    free_context();
    SAME(trace, "Z");
}

TEST(an_unknown_name_gives_a_dns_error, "TCP")
{
    prepare(&client, JSON({"dnsServers": "127.0.0.1"}));
    OK(neat_open(ctx, client.flow, "nowhere.test", PORT, NULL, 0));
    UNTIL(marks('E'));
    EQUAL(client.status, NEAT_ERROR_DNS);
}

TEST(closing_a_listener_or_a_race_calls_nothing_and_spares_descriptor_0, "TCP")
{
    start_listener("");
    open_client("");
    OK(neat_close(ctx, client.flow));
    OK(neat_close(ctx, listener.flow));
    run_for(50);
    free_context();
    SAME(trace, "");
    CHECK(fcntl(0, F_GETFD) >= 0);
    close(raw_listener(SOCK_STREAM));
}

static CALLBACK(name_self)
{
    strcat(trace, ops->userData);
    return neat_close(ops->ctx, ops->flow);
}

TEST(freeing_the_context_closes_flows_newest_first, "TCP")
{
    struct neat_flow_operations ops = {.on_close = name_self, .userData = "listener "};
    int before = (neat_free_ctx(neat_init_ctx()), open_descriptors());

    connect_pair();
    OK(neat_set_operations(ctx, listener.flow, &ops));
    ops.userData = "client ";
    OK(neat_set_operations(ctx, client.flow, &ops));
    ops.userData = "server ";
    OK(neat_set_operations(ctx, server.flow, &ops));
    ops.userData = "unopened ";
    OK(neat_set_operations(ctx, neat_new_flow(ctx), &ops));
    ops.userData = NULL;
    OK(neat_set_operations(ctx, neat_new_flow(ctx), &ops));
    free_context();
    SAME(trace, "unopened server client listener ");
    EQUAL(open_descriptors(), before);
}

static CALLBACK(free_everything)
{
    ops->on_close = NULL;
    free_context();
    return NEAT_OK;
}

TEST(a_callback_may_free_the_context, "TCP")
{
    for (int is_in_loop = 0; is_in_loop < 2; is_in_loop++) {
        connect_pair();
        client.ops->on_close = client.ops->on_writable = free_everything;
        rearm(&client);
        OK(is_in_loop ? neat_start_event_loop(ctx, NEAT_RUN_DEFAULT) : neat_close(ctx, client.flow));
        CHECK(!ctx && marks('z') == 1);
        server = (struct side){0};
    }
}

TEST(a_child_keeps_its_connection_when_its_parent_exits, "TCP")
{
    int door = raw_listener(SOCK_STREAM), status;

    if (fork() == 0) {
        open_client("");
        UNTIL(marks('C'));
        pid_t parent = getpid();
        if (fork() == 0) {
            while (getppid() == parent)
                usleep(1000);
            _exit((int)say(&client, "child"));
        }
        exit(0);
    }
    int peer = accept(door, NULL, NULL);
    EQUAL(read(peer, trace, 5), 5);
    CHECK(wait(&status) > 0 && status == 0);
}

TEST(freeing_a_context_delivers_to_another_in_the_same_thread, "TCP QUIC SCTP/UDP")
{
    start_listener("");
    struct neat_ctx *servers = ctx;
    ctx = NULL;
    open_client("");
    OK(say(&client, "across"));
    OK(neat_close(ctx, client.flow));
    free_context();
    ctx = servers;
    client.flow = NULL;
    UNTIL(marks('z'));
    SAME(server.text, "across");
}

TEST(what_the_kernel_holds_is_left_to_it, "TCP")
{
    static unsigned char much[500000];
    int peer = connect_to_raw();

    OK(neat_write(ctx, client.flow, much, sizeof much, NULL, 0));
    free_context();
    EQUAL(recv(peer, much, sizeof much, MSG_WAITALL), sizeof much);
    EQUAL(read(peer, much, 1), 0);
}
