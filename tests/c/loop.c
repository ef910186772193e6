/* Run modes, stopping, timers, watches and posting. */
#include "harness.h"

#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

static char trace[64];
static uint64_t timer;

static void record(struct taps_ctx *ctx, void *letter)
{
    CHECK(ctx == client_ctx);
    strcat(trace, letter);
}

TEST(the_loop_returns_when_nothing_is_active, "any")
{
    connect_pair("{closeTimeout: 300}", "");
    CHECK(taps_new_flow(client_ctx));
    OK(taps_close(client_ctx, client.flow));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    CHECK(client.closed);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_ONCE));
}

TEST(nowait_returns_at_once_and_once_waits, "once")
{
    OK(taps_start_timer(client_ctx, 200, 0, record, "t", NULL));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_NOWAIT));
    SAME(trace, "");
    int timeout = taps_get_backend_timeout(client_ctx);
    CHECK(timeout > 0 && timeout <= 200);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_ONCE));
    SAME(trace, "t");
    EQUAL(taps_get_backend_timeout(client_ctx), -1);
    EQUAL(taps_start_event_loop(client_ctx, 3), TAPS_ERROR_BAD_ARGUMENT);
}

static void write_in_batch(struct taps_ctx *ctx, void *unused)
{
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_BATCH, 1);

    (void)unused;
    OK(taps_write(ctx, client.flow, (const unsigned char *)"word", 4, TAPS_OPTARGS, 1));
}

static taps_error_code write_to_the_other_in_batch(struct taps_flow_operations *ops)
{
    ops->on_writable = NULL;
    write_in_batch(ops->ctx, NULL);
    return TAPS_OK;
}

/* Two writes in the flow's own callback, which are merged without any tag. */
static taps_error_code write_in_own_turn(struct taps_flow_operations *ops)
{
    ops->on_writable = NULL;
    OK(say(&client, "wo") || say(&client, "rd"));
    return TAPS_OK;
}

TEST(a_batch_leaves_before_its_pass_ends, "any")
{
    static struct end other;

    connect_pair("", "");
    join(&other, "");
    server.ops->on_readable = consume;
    for (size_t round = 1; round <= 4; round++) {
        run_for(50);
        if (round == 1) {
            OK(taps_start_timer(client_ctx, 0, 0, write_in_batch, NULL, NULL));
        } else if (round == 2) {
            OK(taps_post(client_ctx, write_in_batch, NULL));
        } else {
            struct end *writer = round == 3 ? &other : &client;

            writer->ops->on_writable = round == 3 ? write_to_the_other_in_batch : write_in_own_turn;
            OK(taps_set_operations(client_ctx, writer->flow, writer->ops));
        }
        OK(taps_start_event_loop(client_ctx, TAPS_RUN_NOWAIT));
        for (long deadline = now_ms() + 5000; server.received < 4 * round; usleep(1000)) {
            CHECK(now_ms() < deadline);
            OK(taps_start_event_loop(server_ctx, TAPS_RUN_NOWAIT));
        }
    }
}

static void tick(struct taps_ctx *ctx, void *ticks)
{
    if (++*(int *)ticks == 3)
        OK(taps_stop_timer(ctx, timer));
}

TEST(timers_fire_in_order_repeat_and_stop, "once")
{
    uint64_t first, cancelled;
    int ticks = 0;
    long start = now_ms();

    OK(taps_start_timer(client_ctx, 0, 0, record, "a", &first));
    OK(taps_start_timer(client_ctx, 60, 0, record, "c", NULL));
    OK(taps_start_timer(client_ctx, 10, 0, record, "b", NULL));
    OK(taps_start_timer(client_ctx, 5, 0, record, "!", &cancelled));
    OK(taps_start_timer(client_ctx, 1, 2, tick, &ticks, &timer));
    OK(taps_stop_timer(client_ctx, cancelled));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    SAME(trace, "abc");
    CHECK(ticks == 3 && now_ms() - start >= 60);
    EQUAL(taps_stop_timer(client_ctx, first), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(taps_start_timer(client_ctx, 0, 0, NULL, NULL, NULL), TAPS_ERROR_BAD_ARGUMENT);
}

TEST(the_backend_descriptor_alone_announces_timers_and_calls, "any")
{
    struct pollfd fd = {taps_get_backend_fd(client_ctx), POLLIN, 0};

    OK(taps_start_timer(client_ctx, 20, 0, record, "t", NULL));
    EQUAL(poll(&fd, 1, 5000), 1);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_NOWAIT));
    SAME(trace, "t");
    EQUAL(poll(&fd, 1, 0), 0);
    start_listener("");
    open_client(&client, "");
    EQUAL(poll(&fd, 1, 0), 1);
    EQUAL(taps_get_backend_timeout(client_ctx), 0);
}

static void read_one(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    char byte[2] = "";

    (void)arg;
    EQUAL(events, TAPS_WATCH_READ);
    if (read(fd, byte, 1) == 0)
        OK(taps_watch_fd(ctx, fd, 0, NULL, NULL));
    strcat(trace, byte);
}

static void write_once(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    (void)arg;
    EQUAL(events, TAPS_WATCH_WRITE);
    EQUAL(write(fd, "pipe", 4), 4);
    close(fd);
    OK(taps_watch_fd(ctx, fd, 0, NULL, NULL));
}

TEST(watches_are_level_triggered_on_pipes_and_files, "once")
{
    int ends[2];
    FILE *file = tmpfile();

    OK(pipe(ends));
    OK(taps_watch_fd(client_ctx, ends[0], TAPS_WATCH_READ, read_one, NULL));
    OK(taps_watch_fd(client_ctx, ends[1], TAPS_WATCH_WRITE, write_once, NULL));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    fputs("file", file);
    rewind(file);
    OK(taps_watch_fd(client_ctx, fileno(file), TAPS_WATCH_READ, read_one, NULL));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    SAME(trace, "pipefile");
    fclose(file);
    close(ends[0]);
    EQUAL(taps_watch_fd(client_ctx, ends[0], TAPS_WATCH_READ, read_one, NULL), TAPS_ERROR_BAD_ARGUMENT);
    EQUAL(taps_watch_fd(client_ctx, 0, 4, read_one, NULL), TAPS_ERROR_BAD_ARGUMENT);
}

static pthread_t main_thread;
static intptr_t posted;

static void count_post(struct taps_ctx *ctx, void *serial)
{
    (void)ctx;
    CHECK(pthread_equal(pthread_self(), main_thread));
    EQUAL((intptr_t)serial, posted++);
}

static void *post_then_stop(void *ctx)
{
    for (intptr_t serial = 0; serial < 10000; serial++)
        OK(taps_post(ctx, count_post, (void *)serial));
    taps_stop_event_loop(ctx);
    return NULL;
}

TEST(another_thread_can_post_and_stop, "once")
{
    pthread_t thread;

    main_thread = pthread_self();
    OK(taps_start_timer(client_ctx, 100000, 0, record, "!", NULL));
    OK(pthread_create(&thread, NULL, post_then_stop, client_ctx));
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    /* The other thread may still be inside its call. */
    free_context(&client_ctx);
    EQUAL(posted, 10000);
    OK(pthread_join(thread, NULL));
}

static void on_signal(int number)
{
    (void)number;
    taps_stop_event_loop(client_ctx);
}

TEST(a_signal_handler_can_stop_the_loop_and_an_early_stop_is_kept, "once")
{
    OK(taps_start_timer(client_ctx, 100000, 0, record, "!", NULL));
    signal(SIGALRM, on_signal);
    ualarm(20000, 0);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    taps_stop_event_loop(client_ctx);
    OK(taps_start_event_loop(client_ctx, TAPS_RUN_DEFAULT));
    SAME(trace, "");
}
