#include "host.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "log.h"

/* After this long, what the kernel holds is left to the kernel. */
enum { GRACE_MS = 1000, MOST_NEIGHBOURS = 64 };

struct delivery {
    LIST_ENTRY(delivery) link;
    struct host *host;
    struct taps_flow *flow;
};

static LIST_HEAD(, host) hosts;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_key_t thread_end;

static void orphan_hosts(void *unused)
{
    struct host *host;
    (void)unused;
    pthread_mutex_lock(&lock);
    LIST_FOREACH(host, &hosts, link)
        host->is_orphan |= pthread_equal(host->thread, pthread_self()) != 0;
    pthread_mutex_unlock(&lock);
}

__attribute__((constructor)) static void watch_threads(void)
{
    pthread_key_create(&thread_end, orphan_hosts);
}

static void claim(struct host *host)
{
    pthread_mutex_lock(&lock);
    host->process = getpid();
    host->thread = pthread_self();
    host->is_orphan = false;
    pthread_mutex_unlock(&lock);
    pthread_setspecific(thread_end, host);
}

/* With the lock held. */
static bool is_ours(const struct host *host)
{
    return host->process == getpid() && pthread_equal(host->thread, pthread_self()) && !host->is_orphan &&
           !host->is_in_pass;
}

bool host_open(struct host *host, void (*wind_up_all)(struct host *host))
{
    *host = (struct host){.taps = taps_init_ctx(), .wind_up_all = wind_up_all};
    if (!host->taps)
        return false;
    claim(host);
    pthread_mutex_lock(&lock);
    LIST_INSERT_HEAD(&hosts, host, link);
    pthread_mutex_unlock(&lock);
    return true;
}

struct host *host_of(struct taps_ctx *taps)
{
    pthread_mutex_lock(&lock);
    struct host *host = LIST_FIRST(&hosts);
    while (host->taps != taps)
        host = LIST_NEXT(host, link);
    pthread_mutex_unlock(&lock);
    return host;
}

taps_error_code host_pass(struct host *host, taps_run_mode mode)
{
    claim(host);
    host->is_in_pass = true;
    host->has_last_words = false;
    taps_error_code status = taps_start_event_loop(host->taps, mode);
    host->is_in_pass = false;
    return host_check(host, status);
}

static bool is_with_the_kernel(const struct host *host, struct taps_flow *flow)
{
    return host_number(host, flow, "bytesQueued") == 0 && host_number(host, flow, "socketDescriptor") >= 0 &&
           host_number(host, flow, "security") == 0;
}

static bool must_wait(const struct host *host, bool has_grace)
{
    const struct delivery *delivery;
    LIST_FOREACH(delivery, &host->deliveries, link)
        if (has_grace || !is_with_the_kernel(host, delivery->flow))
            return true;
    return false;
}

/* Also runs this thread's other contexts, in which the peers may be. */
static taps_error_code wait_and_pass(struct host *host)
{
    struct host *all[MOST_NEIGHBOURS] = {host}, *other;
    int count = 1;
    pthread_mutex_lock(&lock);
    LIST_FOREACH(other, &hosts, link)
        if (other != host && is_ours(other) && count < MOST_NEIGHBOURS)
            all[count++] = other;
    pthread_mutex_unlock(&lock);
    /* A neighbour's on_writable keeps its descriptor ready, so only this one's may end the wait. */
    poll(&(struct pollfd){.fd = taps_get_backend_fd(host->taps), .events = POLLIN}, 1, host->has_last_words ? 0 : count > 1 ? 1 : GRACE_MS / 10);
    while (--count)
        host_pass(all[count], TAPS_RUN_NOWAIT);
    return host_pass(host, TAPS_RUN_NOWAIT);
}

static long now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void deliver_all(struct host *host)
{
    long grace_until = now_ms() + GRACE_MS;
    host->is_ending = true;
    host->wind_up_all(host);
    /* The native closeTimeout bounds the wait. */
    while ((host->has_last_words || must_wait(host, now_ms() < grace_until)) && wait_and_pass(host) == TAPS_OK)
        continue;
}

void host_close(struct host *host)
{
    deliver_all(host);
    taps_free_ctx(host->taps);
    pthread_mutex_lock(&lock);
    LIST_REMOVE(host, link);
    pthread_mutex_unlock(&lock);
    host->taps = NULL;
}

static struct host *next_to_finish(void)
{
    struct host *host;
    pthread_mutex_lock(&lock);
    LIST_FOREACH(host, &hosts, link)
        if (!host->is_ending && (is_ours(host) || (host->is_orphan && host->process == getpid())))
            break;
    pthread_mutex_unlock(&lock);
    return host;
}

/* The context stays, since a later destructor of the program may free it. */
__attribute__((destructor)) static void deliver_at_exit(void)
{
    for (struct host *host; (host = next_to_finish());) {
        host->is_exiting = true;
        deliver_all(host);
    }
    pthread_key_delete(thread_end);
}

static taps_error_code delivered(struct taps_flow_operations *ops)
{
    struct delivery *delivery = ops->userData;
    /* That is what taps_free_ctx says of data that the kernel goes on sending. */
    if (ops->status != TAPS_OK && ops->status != TAPS_ERROR_CLOSED)
        log_say(TAPS_LOG_WARNING, "data may not have been delivered: %s", taps_last_error(ops->ctx));
    /* QUIC has yet to say that its connection is over. */
    delivery->host->has_last_words = true;
    LIST_REMOVE(delivery, link);
    free(delivery);
    return TAPS_OK;
}

void host_let_go(struct host *host, struct taps_flow **flow)
{
    if (!*flow)
        return;
    bool has_written = host_number(host, *flow, "bytesSent") > 0 || host_number(host, *flow, "bytesQueued") > 0;
    struct delivery *delivery = has_written ? malloc(sizeof *delivery) : NULL;
    if (delivery) {
        *delivery = (struct delivery){.host = host, .flow = *flow};
        LIST_INSERT_HEAD(&host->deliveries, delivery, link);
    }
    struct taps_flow_operations ops = {.userData = delivery, .on_close = delivery ? delivered : NULL};
    taps_set_operations(host->taps, *flow, &ops);
    taps_close(host->taps, *flow);
    host->has_last_words = true;
    *flow = NULL;
}

void host_wind_up(struct host *host, struct taps_flow **flow)
{
    char state[16];
    host_text(host, *flow, "connState", state, sizeof state);
    bool is_all_written = host_number(host, *flow, "bytesQueued") == 0;
    bool is_held_here = host_number(host, *flow, "bytesUnacknowledged") > 0 && !is_with_the_kernel(host, *flow);
    bool is_closing = !strcmp(state, "closing") || (host_number(host, *flow, "canSend") == 0 && !is_all_written);
    if (!host->is_exiting || is_closing || (is_all_written && is_held_here))
        host_let_go(host, flow);
    else if (*flow)
        taps_set_operations(host->taps, *flow, &(struct taps_flow_operations){0});
    *flow = NULL;
}

void host_drop(struct host *host, struct taps_flow *flow)
{
    taps_set_operations(host->taps, flow, &(struct taps_flow_operations){0});
    taps_abort(host->taps, flow);
}

int64_t host_number(const struct host *host, struct taps_flow *flow, const char *name)
{
    int64_t value;
    size_t size = sizeof value;
    bool is_known = flow && taps_get_property(host->taps, flow, name, &value, &size) == TAPS_OK;
    return is_known && size == sizeof value ? value : -1;
}

void host_text(const struct host *host, struct taps_flow *flow, const char *name, char *out, size_t size)
{
    if (!flow || taps_get_property(host->taps, flow, name, out, &size) != TAPS_OK)
        out[0] = '\0';
}

taps_error_code host_set(struct host *host, struct taps_flow *flow, struct text *json)
{
    text_add(json, "}");
    taps_error_code status = json->bytes ? taps_set_property(host->taps, flow, json->bytes)
                                         : TAPS_ERROR_OUT_OF_MEMORY;
    free(json->bytes);
    return status;
}

taps_error_code host_check(struct host *host, taps_error_code status)
{
    if (status != TAPS_OK)
        log_say(TAPS_LOG_WARNING, "%s",
                status == TAPS_ERROR_OUT_OF_MEMORY ? "out of memory" : taps_last_error(host->taps));
    return status;
}
