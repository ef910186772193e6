/* Contexts that are used, freed or left alone on either side of a fork. */
#include "harness.h"

#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* The child ends with the test, however that ends. */
static pid_t fork_child(void)
{
    pid_t child = fork();

    CHECK(child >= 0);
    if (!child)
        prctl(PR_SET_PDEATHSIG, SIGKILL);
    return child;
}

static pid_t fork_sleeper(void)
{
    pid_t child = fork_child();

    while (!child)
        pause();
    return child;
}

static void end_child(pid_t child)
{
    kill(child, SIGKILL);
    EQUAL(waitpid(child, NULL, 0), child);
}

static void await_success(pid_t child)
{
    int status;

    EQUAL(waitpid(child, &status, 0), child);
    EQUAL(status, 0);
}

static void check_at_rest(void)
{
    struct pollfd fds[] = {{taps_get_backend_fd(client_ctx), POLLIN, 0}, {taps_get_backend_fd(server_ctx), POLLIN, 0}};

    UNTIL(poll(fds, 2, 20) == 0);
}

TEST(a_child_that_sleeps_changes_nothing, "any")
{
    static struct end later;

    connect_pair("", "");
    pid_t child = fork_sleeper();
    exchange(&client, &server);
    OK(taps_close(client_ctx, client.flow));
    UNTIL(client.closed && (server.closed || !transport_has("reliable")));
    EQUAL(client.status, TAPS_OK);
    exchange(&later, join(&later, ""));
    check_at_rest();
    end_child(child);
    free_context(&client_ctx);
}

TEST(an_abort_reaches_the_peer_although_a_child_sleeps, "severs")
{
    connect_pair("", "");
    pid_t child = fork_sleeper();
    OK(taps_abort(client_ctx, client.flow));
    UNTIL(server.closed);
    EQUAL(count(&server, 'X'), 1);
    end_child(child);
}

TEST(a_child_that_frees_its_contexts_leaves_the_parents_flows_alone, "sockets")
{
    static struct end later;

    connect_pair("", "");
    pid_t child = fork_child();
    if (!child) {
        free_context(&client_ctx);
        free_context(&server_ctx);
        _exit(0);
    }
    await_success(child);
    run_for(50);
    exchange(&client, &server);
    exchange(&later, join(&later, ""));
    free_context(&client_ctx);
}

TEST(a_daemon_goes_on_with_what_its_parent_began, "sockets")
{
    static struct end later;
    int alive[2], status;
    char byte;

    /* The daemon comes to us when its parent has gone. */
    OK(prctl(PR_SET_CHILD_SUBREAPER, 1));
    pid_t parent = fork_child();
    if (parent) {
        await_success(parent);
        CHECK(wait(&status) > 0);
        EQUAL(status, 0);
        return;
    }
    connect_pair("", "");
    OK(pipe(alive));
    if (fork())
        _exit(0);
    close(alive[1]);
    EQUAL(read(alive[0], &byte, 1), 0);
    exchange(&client, &server);
    exchange(&later, join(&later, ""));
    _exit(0);
}

TEST(a_secure_flow_goes_on_in_one_process_only, "sockets secure")
{
    connect_pair("", "");
    pid_t child = fork_child();
    if (!child) {
        exchange(&client, &server);
        _exit(0);
    }
    await_success(child);
    /* It may be refused at once, or when it is due to leave. */
    say(&client, "with a nonce that the child has used");
    UNTIL(client.closed);
    EQUAL(client.status, TAPS_ERROR_CLOSED);
    HAS(client.cause, "after fork, the flow has gone on in another process");
}

static taps_error_code answer_with_pid(struct taps_flow_operations *ops)
{
    unsigned char request[16];
    char reply[16];
    uint32_t length;

    if (!taps_read(ops->ctx, ops->flow, request, sizeof request, &length, NULL, 0) && length) {
        snprintf(reply, sizeof reply, "%08d", getpid());
        OK(taps_write(ops->ctx, ops->flow, (unsigned char *)reply, 8, NULL, 0));
    }
    return TAPS_OK;
}

TEST(workers_forked_from_one_listener_serve_every_client_to_the_end, "sockets apart")
{
    static struct end clients[40];
    pid_t workers[3];

    start_listener("");
    OK(taps_set_operations(server_ctx, listener.flow, &(struct taps_flow_operations){.on_readable = answer_with_pid}));
    for (int i = 0; i < 3; i++)
        if (!(workers[i] = fork_child()))
            _exit(taps_start_event_loop(server_ctx, TAPS_RUN_DEFAULT));
    free_context(&server_ctx);
    for (int i = 0; i < 40; i++)
        open_client(&clients[i], "");
    for (size_t round = 1; round <= 5; round++) {
        for (int i = 0; i < 40; i++)
            OK(say(&clients[i], "?"));
        for (int i = 0; i < 40; i++) {
            UNTIL(clients[i].ops);
            start_reading(&clients[i]);
            UNTIL(clients[i].received == 8 * round || clients[i].closed);
            SAME(clients[i].cause, "");
            CHECK(!memcmp(clients[i].text, clients[i].text + 8 * (round - 1), 8));
        }
    }
    free_context(&client_ctx);
    for (int i = 0; i < 3; i++)
        end_child(workers[i]);
}
