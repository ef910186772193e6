/* Adding a transport. This one returns each message to its sender. */
#include "harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>

struct mirror {
    struct taps_link *link;
    unsigned char message[100];
    size_t length;
    bool is_full;
};

static _Atomic taps_error_code verdict;
static struct taps_link *own_link;
static int opened, closed, released;
static size_t on_the_way;
static char address_seen[64];

static taps_error_code status(void *arg, struct taps_link *link)
{
    CHECK(arg == &verdict);
    own_link = link;
    return taps_link_fail(link, verdict, "the cable is unplugged");
}

static taps_error_code dial(void *arg, struct taps_link *link, const char *address, uint16_t to, void **state)
{
    struct mirror *mirror = *state = calloc(1, sizeof *mirror);

    CHECK(arg == &verdict && verdict == TAPS_OK);
    EQUAL(taps_close(client_ctx, client.flow), TAPS_ERROR_UNABLE);
    snprintf(address_seen, sizeof address_seen, "%s %u", address, to);
    mirror->link = link;
    return opened++, TAPS_OK;
}

static taps_error_code progress(void *state, size_t *undelivered)
{
    CHECK(state);
    return *undelivered = on_the_way, TAPS_OK;
}

static taps_error_code take(void *state, const unsigned char *bytes, size_t length, size_t *taken)
{
    struct mirror *mirror = state;

    if (mirror->is_full)
        return TAPS_ERROR_WOULD_BLOCK;
    memcpy(mirror->message, bytes, mirror->length = *taken = length);
    mirror->is_full = true;
    taps_link_wake(mirror->link);
    return TAPS_OK;
}

static taps_error_code give(void *state, unsigned char *buffer, size_t size, size_t *length)
{
    struct mirror *mirror = state;

    if (!mirror->is_full)
        return TAPS_ERROR_WOULD_BLOCK;
    CHECK(size >= mirror->length);
    memcpy(buffer, mirror->message, *length = mirror->length);
    mirror->is_full = false;
    taps_link_wake(mirror->link);
    return TAPS_OK;
}

static void hang_up(void *state, int is_abort) { (void)is_abort, closed++, free(state); }
static void release(void *arg) { CHECK(arg == &verdict && opened == closed), released++; }

static const struct taps_transport mirrors = {
    .size = sizeof mirrors, .name = "mirror", .arg = &verdict, .capabilities = "{keepAlive: true}",
    .max_message = 100, .status = status, .connect = dial, .progress = progress, .send = take,
    .receive = give, .close = hang_up, .release = release};

static void open_mirror(const char *properties, const char *host)
{
    prepare(&client, client_ctx, properties);
    OK(taps_open(client_ctx, client.flow, host, port, NULL, 0));
}

static void check_listing(const char *part)
{
    char *json;

    OK(taps_get_transports(client_ctx, &json));
    HAS(strstr(json, "\"mirror\""), part);
    free(json);
}

static void *finish_checking(void *unused)
{
    verdict = TAPS_OK;
    taps_link_wake(own_link);
    return unused;
}

TEST(a_transport_answers_from_another_thread_and_is_released_once, "once")
{
    pthread_t thread;

    verdict = TAPS_ERROR_WOULD_BLOCK;
    OK(taps_add_transport(client_ctx, &mirrors));
    check_listing("checking");
    open_mirror("{transport: 'mirror'}", "1-ff00:0:110,[::1]");
    run_for(20);
    EQUAL(opened, 0);
    CHECK(!pthread_create(&thread, NULL, finish_checking, NULL) && !pthread_join(thread, NULL));
    UNTIL(count(&client, 'C'));
    SAME(address_seen, "1-ff00:0:110,[::1] 0");
    client.ops->on_readable = consume;
    OK(say(&client, "one"));
    OK(say(&client, ""));
    OK(say(&client, "two"));
    UNTIL(client.reads == 3);
    SAME(client.text, "onetwo");
    CHECK(number(&client, "keepAlive") && number(&client, "sendMsgMaxLen") == 100);
    free_context(&client_ctx);
    CHECK(closed == 1 && released == 1);
}

TEST(a_transport_that_is_slow_or_unavailable_loses_the_race, "once")
{
    verdict = TAPS_ERROR_WOULD_BLOCK;
    OK(taps_add_transport(client_ctx, &mirrors));
    start_listener("");
    open_mirror("{transport: ['mirror', 'TCP'], raceDelay: 20}", "127.0.0.1");
    UNTIL(count(&client, 'C'));
    SAME(text(&client, "transport"), "TCP");
    HAS(text(&client, "explanation"), "cancelled");
    verdict = TAPS_ERROR_UNABLE;
    HAS(text(&client, "explanation"), "the cable is unplugged");
    check_listing("unavailable");
}

TEST(a_transport_is_chosen_by_its_capabilities_and_a_close_waits_for_it, "once")
{
    struct taps_transport lossy = mirrors;

    lossy.capabilities = "{reliability: false}";
    OK(taps_add_transport(client_ctx, &lossy));
    open_mirror("{reliability: 'prohibit', closeTimeout: 100}", "anywhere");
    UNTIL(count(&client, 'C'));
    SAME(text(&client, "transport"), "mirror");
    on_the_way = 7;
    OK(taps_close(client_ctx, client.flow));
    UNTIL(client.closed);
    HAS(client.cause, "7 bytes");
}

TEST(a_transport_of_the_first_size_is_accepted_and_read_no_further, "once")
{
    size_t size = offsetof(struct taps_transport, release) + sizeof mirrors.release;
    void *first = memcpy(malloc(size), &mirrors, size);

    *(size_t *)first = size;
    OK(taps_add_transport(client_ctx, first));
    free(first);
    open_mirror("{transport: 'mirror'}", "anywhere");
    UNTIL(count(&client, 'C'));
}

TEST(a_transport_may_take_the_name_that_quic_has_over_another, "once")
{
    struct taps_transport named = mirrors;

    OK(taps_add_transport(client_ctx, &mirrors));
    prepare(&client, client_ctx, "{transport: 'QUIC/mirror', security: true}");
    HAS(text(&client, "explanation"), "is too narrow for QUIC: it carries 100 bytes");
    named.name = "QUIC/mirror", named.release = NULL;
    OK(taps_add_transport(client_ctx, &named));
    open_mirror("{transport: 'QUIC/mirror'}", "anywhere");
    UNTIL(count(&client, 'C'));
    CHECK(!number(&client, "security"));
}

TEST(a_faulty_transport_is_refused_and_not_released, "once")
{
    struct taps_transport faulty[7];

    for (int i = 0; i < 7; i++)
        faulty[i] = mirrors;
    faulty[0].size = 8, faulty[1].name = "tcp", faulty[2].name = "a\nb", faulty[3].close = NULL;
    faulty[4].capabilities = "{dscp: 1}", faulty[5].max_message = 65537, faulty[6].name = NULL;
    for (int i = 0; i < 7; i++)
        EQUAL(taps_add_transport(client_ctx, &faulty[i]), TAPS_ERROR_BAD_ARGUMENT);
    free_context(&client_ctx);
    EQUAL(released, 0);
}
