/* Failing system calls, many cycles, and several threads. */
#include <malloc.h>
#include <netinet/in.h>
#include <pthread.h>
#include <unistd.h>

#include "faults.h"
#include "harness.h"

/* One client that waits for its bytes to come back, and the server's flows, in one context. */
struct exchange {
    struct taps_ctx *ctx;
    struct taps_flow *listener, *client;
    uint16_t port;
    unsigned char fill;
    size_t wanted, received;
    int servers, server_failures;
    bool is_over;
    taps_error_code status;
};

static taps_error_code echo_or_count(struct taps_flow_operations *ops)
{
    struct exchange *exchange = ops->userData;
    static _Thread_local unsigned char buffer[65536];
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0) || !length)
        return TAPS_OK;
    if (ops->flow != exchange->client) {
        taps_write(ops->ctx, ops->flow, buffer, length, NULL, 0);
        /* Such a server would never learn that its client has gone. */
        return transport_has("datagrams") ? taps_close(ops->ctx, ops->flow) : TAPS_OK;
    }
    for (uint32_t i = 0; i < length; i++)
        EQUAL(buffer[i], exchange->fill);
    exchange->received += length;
    CHECK(exchange->received <= exchange->wanted);
    return exchange->received == exchange->wanted ? taps_close(ops->ctx, ops->flow) : TAPS_OK;
}

static taps_error_code count_start(struct taps_flow_operations *ops)
{
    struct exchange *exchange = ops->userData;

    exchange->servers += ops->flow != exchange->client;
    return TAPS_OK;
}

static taps_error_code count_end(struct taps_flow_operations *ops)
{
    struct exchange *exchange = ops->userData;

    CHECK(ops->ctx == exchange->ctx && ops->flow != exchange->listener);
    if (ops->flow == exchange->client) {
        exchange->is_over = true;
        exchange->status = ops->status;
    } else {
        exchange->servers--;
        exchange->server_failures += ops->status != TAPS_OK;
    }
    return TAPS_OK;
}

static struct taps_flow *exchange_flow(struct exchange *exchange, const char *properties, const char *extra)
{
    struct taps_flow_operations ops = {.userData = exchange, .on_connected = count_start,
                                       .on_readable = echo_or_count, .on_close = count_end};
    struct taps_flow *flow = taps_new_flow(exchange->ctx);

    OK(taps_set_property(exchange->ctx, flow, properties) || taps_set_property(exchange->ctx, flow, extra));
    OK(taps_set_operations(exchange->ctx, flow, &ops));
    return flow;
}

static void begin(struct exchange *exchange, const char *extra)
{
    int64_t bound;

    exchange->ctx = new_context();
    exchange->listener = exchange_flow(exchange, server_properties, extra);
    if (server_identity)
        OK(taps_secure_identity(exchange->ctx, exchange->listener, server_identity, TAPS_CERT_KEY_PEM));
    OK(taps_accept(exchange->ctx, exchange->listener, 0, NULL, 0));
    OK(taps_get_property(exchange->ctx, exchange->listener, "port", &bound, &(size_t){sizeof bound}));
    exchange->port = (uint16_t)bound;
}

static void finish(struct exchange *exchange)
{
    exchange->listener = NULL;
    taps_free_ctx(exchange->ctx);
}

/* False if taps_open fails. */
static bool cycle(struct exchange *exchange, int writes, const char *extra)
{
    unsigned char bytes[1000];

    memset(bytes, ++exchange->fill, sizeof bytes);
    exchange->client = exchange_flow(exchange, client_properties, extra);
    exchange->wanted = (size_t)writes * sizeof bytes;
    exchange->received = exchange->is_over = 0;
    if (taps_open(exchange->ctx, exchange->client, "127.0.0.1", exchange->port, NULL, 0)) {
        OK(taps_close(exchange->ctx, exchange->client));
        return false;
    }
    for (int i = 0; i < writes; i++)
        OK(taps_write(exchange->ctx, exchange->client, bytes, sizeof bytes, NULL, 0));
    alarm(40);
    while (!exchange->is_over)
        OK(taps_start_event_loop(exchange->ctx, TAPS_RUN_ONCE));
    return true;
}

TEST(when_system_calls_fail_a_flow_delivers_or_reports_it, "any")
{
    bool is_reliable = transport_has("reliable");
    /* No timeout may hide a stall. A datagram can be lost without a word, though. */
    const char *extra = is_reliable ? "{initiateTimeout: 'disabled', closeTimeout: 'disabled'}" : "{idleTimeout: 100}";
    struct exchange exchange = {0};
    int whole = 0;

    begin(&exchange, extra);
    for (unsigned round = 0; whole < 20 || faults_injected < 60; round++) {
        int failures = exchange.server_failures;

        CHECK(round < 2000);
        inject_faults(round, 15 + round % 4 * 20);
        bool has_opened = cycle(&exchange, is_reliable ? 100 : 1, extra);
        inject_faults(0, 0);
        OK(taps_start_event_loop(exchange.ctx, TAPS_RUN_NOWAIT));
        whole += has_opened && exchange.received == exchange.wanted;
        if (has_opened && exchange.received < exchange.wanted && transport_has("resets"))
            CHECK(exchange.status != TAPS_OK || exchange.server_failures > failures);
    }
    finish(&exchange);
}

static void clean_cycles(struct exchange *exchange, long count)
{
    while (count--) {
        CHECK(cycle(exchange, 1, "{}"));
        OK(exchange->status);
        EQUAL(exchange->received, exchange->wanted);
    }
    while (exchange->servers)
        OK(taps_start_event_loop(exchange->ctx, TAPS_RUN_ONCE));
}

/* A connection may outlive its flows for a moment, to take its leave of the peer.
 * The sanitizers have an allocator of their own, which mallinfo2 does not see. */
static long memory_at_rest(struct exchange *exchange)
{
    for (int i = 0; i < 100; i++) {
        usleep(1000);
        OK(taps_start_event_loop(exchange->ctx, TAPS_RUN_NOWAIT));
    }
    return (long)(mallinfo2().uordblks + mallinfo2().hblkhd);
}

TEST(cycles_leave_memory_and_descriptors_flat, "settings")
{
    struct exchange exchange = {0};
    long cycles = setting("CYCLES");

    begin(&exchange, "{}");
    /* By then, the caches are full. */
    clean_cycles(&exchange, setting("WARM_UP"));
    long before = memory_at_rest(&exchange);
    int descriptors = open_descriptors();
    CHECK(before > 0);
    clean_cycles(&exchange, cycles);
    long growth = memory_at_rest(&exchange) - before;
    for (int i = 0; i < 15 && growth > setting("SLACK"); i++)
        growth = memory_at_rest(&exchange) - before;
    EQUAL(growth > setting("SLACK") ? growth : 0, 0);
    CHECK(open_descriptors() <= descriptors + 1);
    finish(&exchange);
}

TEST(an_idle_flow_takes_less_than_a_kibibyte, "settings")
{
    enum { FLOWS = 400 };
    struct exchange exchange = {0};
    int peers[FLOWS];
    char answer;

    begin(&exchange, "{}");
    clean_cycles(&exchange, 1);
    struct sockaddr_in address = {AF_INET, htons(exchange.port), {htonl(INADDR_LOOPBACK)}, {0}};
    long before = memory_at_rest(&exchange);
    for (int i = 0; i < FLOWS; i++) {
        peers[i] = socket(AF_INET, SOCK_STREAM, 0);
        OK(connect(peers[i], (struct sockaddr *)&address, sizeof address));
        EQUAL(send(peers[i], "x", 1, 0), 1);
        while (recv(peers[i], &answer, 1, MSG_DONTWAIT) != 1)
            OK(taps_start_event_loop(exchange.ctx, TAPS_RUN_NOWAIT));
    }
    long each = (memory_at_rest(&exchange) - before) / FLOWS;
    EQUAL(each > 0 && each <= 1024 ? 1 : each, 1);
    finish(&exchange);
    for (int i = 0; i < FLOWS; i++)
        close(peers[i]);
}

static void *work_alone(void *number)
{
    for (int round = 0; round < 5; round++) {
        struct exchange exchange = {.fill = (unsigned char)((uintptr_t)number * 64)};
        char own[100];

        snprintf(own, sizeof own, "{\"bad %d\": 1}", (int)(uintptr_t)number);
        begin(&exchange, "{}");
        clean_cycles(&exchange, 4);
        EQUAL(taps_set_property(exchange.ctx, exchange.listener, own), TAPS_ERROR_BAD_ARGUMENT);
        sched_yield();
        own[8] = '\0';
        HAS(taps_last_error(exchange.ctx), own + 1);
        EQUAL(taps_close(exchange.ctx, listener.flow), TAPS_ERROR_BAD_ARGUMENT);
        finish(&exchange);
    }
    return NULL;
}

TEST(contexts_on_several_threads_do_not_disturb_one_another, "ports")
{
    pthread_t threads[4];

    start_listener("{}");
    for (uintptr_t i = 0; i < 4; i++)
        OK(pthread_create(&threads[i], NULL, work_alone, (void *)i));
    for (int i = 0; i < 4; i++)
        OK(pthread_join(threads[i], NULL));
}
