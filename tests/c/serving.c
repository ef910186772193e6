/* Sharing a port, restarting, draining, adopting sockets, and stalling. */
#include "harness.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#define MANY 24
static struct end successor, clients[2 * MANY], *servers[2 * MANY];

static void join_many(int first)
{
    for (int i = first; i < first + MANY; i++)
        servers[i] = join(&clients[i], "");
}

/* Every flow still works, and none has been announced a second time. */
static void check_all(int count)
{
    for (int i = 0; i < count; i++)
        exchange(&clients[i], servers[i]);
    EQUAL(accepted_count, count);
}

static void prepare_successor(const char *extra)
{
    prepare(&successor, server_ctx, server_properties);
    set(&successor, "{_name: 'successor'}");
    set(&successor, extra);
}

static void check_successor_gets_new_clients(void)
{
    join_many(MANY);
    for (int i = MANY; i < 2 * MANY; i++)
        SAME(text(servers[i], "_name"), "successor");
    check_all(2 * MANY);
}

TEST(a_second_listener_on_the_port_takes_no_peer_from_the_first, "ports")
{
    int taken = 0;

    start_listener("{reusePort: true, _name: 'first'}");
    join_many(0);
    prepare_successor("{reusePort: true}");
    OK(taps_accept(server_ctx, successor.flow, port, NULL, 0));
    check_all(MANY);
    join_many(MANY);
    for (int i = MANY; i < 2 * MANY; i++)
        taken += !strcmp(text(servers[i], "_name"), "successor");
    CHECK(taken > 0 && taken < MANY);
    check_all(2 * MANY);
}

TEST(a_closed_listeners_port_is_free_while_its_flows_live, "ip")
{
    start_listener("");
    join_many(0);
    OK(taps_close(server_ctx, listener.flow));
    UNTIL(listener.closed);
    prepare_successor("");
    OK(taps_accept(server_ctx, successor.flow, port, NULL, 0));
    check_successor_gets_new_clients();
}

TEST(a_successor_with_reuse_port_gets_every_new_client, "ports")
{
    start_listener("{reusePort: true}");
    join_many(0);
    prepare_successor("{reusePort: true}");
    OK(taps_accept(server_ctx, successor.flow, port, NULL, 0));
    OK(taps_drain(server_ctx, listener.flow));
    UNTIL(listener.closed);
    check_successor_gets_new_clients();
}

TEST(a_successor_takes_over_the_listeners_sockets, "sockets apart")
{
    int fds[8];
    size_t count = 0;

    start_listener("");
    join_many(0);
    for (char *fd = strtok((char *)text(&listener, "socketDescriptors"), "[], "); fd; fd = strtok(NULL, "[], "))
        fds[count++] = dup(atoi(fd));
    prepare_successor("");
    OK(taps_adopt(server_ctx, successor.flow, fds, count));
    EQUAL(number(&successor, "port"), port);
    OK(taps_drain(server_ctx, listener.flow));
    UNTIL(listener.closed);
    check_successor_gets_new_clients();
}

TEST(draining_fails_no_client_that_has_begun_to_connect, "sockets")
{
    start_listener("");
    server_frozen = true;
    for (int i = 0; i < 4; i++) {
        open_client(&clients[i], "");
        OK(say(&clients[i], "x"));
    }
    run_for(100);
    server_frozen = false;
    OK(taps_start_event_loop(server_ctx, TAPS_RUN_NOWAIT));
    OK(taps_drain(server_ctx, listener.flow));
    UNTIL(listener.closed);
    SAME(listener.log, "Z");
    EQUAL(accepted_count, 4);
    for (int i = 0; i < 4; i++) {
        start_reading(&accepted[i]);
        UNTIL(accepted[i].received == 1);
    }
}

TEST(input_that_came_during_a_stall_counts_before_the_idle_timeout, "apart")
{
    start_listener("");
    join_many(0);
    for (int i = 0; i < MANY; i++) {
        start_reading(servers[i]);
        set(servers[i], "{idleTimeout: '400ms'}");
    }
    run_for(10);
    server_frozen = true;
    for (int round = 0; round < 6; round++) {
        for (int i = 0; i < MANY; i++)
            OK(say(&clients[i], "x"));
        run_for(100);
    }
    server_frozen = false;
    for (int i = 0; i < MANY; i++) {
        UNTIL(servers[i]->received || servers[i]->closed);
        CHECK(servers[i]->received);
    }
    UNTIL(servers[0]->closed);
    EQUAL(count(servers[0], 'T'), 1);
}

struct sightings {
    int listening, connecting;
    taps_error_code verdict;
};

static taps_error_code mark_socket(int fd, const void *address, size_t length, int is_listener, void *arg)
{
    struct sightings *seen = arg;
    struct sockaddr_storage own = {0};
    socklen_t size = sizeof own;

    OK(getsockname(fd, (struct sockaddr *)&own, &size));
    CHECK(length > sizeof(sa_family_t) && ((const struct sockaddr *)address)->sa_family == own.ss_family);
    CHECK(own.ss_family == AF_UNIX ? size == sizeof(sa_family_t) : !((struct sockaddr_in *)&own)->sin_port);
    ++*(is_listener ? &seen->listening : &seen->connecting);
    return seen->verdict;
}

TEST(the_hook_sees_each_socket_before_it_is_bound_and_may_refuse, "sockets")
{
    static struct sightings seen = {.verdict = TAPS_ERROR_UNABLE};
    static struct end refused;

    prepare(&listener, server_ctx, server_properties);
    OK(taps_set_socket_hook(server_ctx, listener.flow, mark_socket, &seen));
    CHECK(taps_accept(server_ctx, listener.flow, 0, NULL, 0) != TAPS_OK);
    HAS(taps_last_error(server_ctx), "the socket hook has refused it");
    seen = (struct sightings){0};
    OK(taps_accept(server_ctx, listener.flow, 0, NULL, 0));
    CHECK(seen.listening && !seen.connecting);
    port = (uint16_t)number(&listener, "port");

    prepare(&client, client_ctx, client_properties);
    OK(taps_set_socket_hook(client_ctx, client.flow, mark_socket, &seen));
    OK(taps_open(client_ctx, client.flow, "127.0.0.1", port, NULL, 0));
    UNTIL(count(&client, 'C'));
    EQUAL(seen.connecting, 1);

    seen.verdict = TAPS_ERROR_UNABLE;
    prepare(&refused, client_ctx, client_properties);
    OK(taps_set_socket_hook(client_ctx, refused.flow, mark_socket, &seen));
    OK(taps_open(client_ctx, refused.flow, "127.0.0.1", port, NULL, 0));
    UNTIL(refused.closed);
    SAME(refused.log, "EZ");
    HAS(refused.cause, "the socket hook has refused it");
}

static taps_error_code tidy_up(struct taps_flow_operations *ops)
{
    int64_t value;
    size_t size = sizeof value;

    CHECK(taps_get_operations(ops->ctx, ops->flow) == ops);
    CHECK(taps_get_property(ops->ctx, ops->flow, "nonsense", &value, &size) != TAPS_OK);
    CHECK(taps_write(ops->ctx, ops->flow, (const unsigned char *)"x", 1, NULL, 0) != TAPS_OK);
    taps_stop_timer(ops->ctx, 12345);
    return note(ops, 'Z')->closed = true;
}

TEST(a_call_that_fails_in_on_close_leaves_the_cause, "any")
{
    connect_pair("", "");
    struct taps_flow_operations *ops = taps_get_operations(client_ctx, client.flow);
    CHECK(ops == client.ops && ops->userData == &client);
    ops->on_close = tidy_up;
    set(&client, "{idleTimeout: '20ms'}");
    UNTIL(client.closed);
    HAS(client.cause, "idleTimeout");
    CHECK(!taps_get_operations(client_ctx, client.flow));
}

TEST(a_typed_read_writes_only_the_type_that_is_asked_for, "once")
{
    int64_t integer = 7;
    double real;
    char words[16];
    size_t size = sizeof integer;

    prepare(&client, client_ctx, client_properties);
    EQUAL(taps_get_property_as(client_ctx, client.flow, "hopLimit", TAPS_TYPE_INTEGER, &integer, &size), TAPS_ERROR_UNABLE);
    HAS(taps_last_error(client_ctx), "\"default\", which is not an integer");
    EQUAL(integer, 7);
    set(&client, "{hopLimit: 12}");
    OK(taps_get_property_as(client_ctx, client.flow, "hopLimit", TAPS_TYPE_INTEGER, &integer, &size));
    OK(taps_get_property_as(client_ctx, client.flow, "hopLimit", TAPS_TYPE_FLOAT, &real, &size));
    OK(taps_get_property_as(client_ctx, client.flow, "hopLimit", TAPS_TYPE_STRING, words, &size));
    CHECK(integer == 12 && real == 12 && !strcmp(words, "12") && size == 3);
    EQUAL(taps_get_property_as(client_ctx, client.flow, "hopLimit", 99, words, &size), TAPS_ERROR_BAD_ARGUMENT);
}
