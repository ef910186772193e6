#include "host.h"

#include <stdlib.h>
#include <unistd.h>

#include "log.h"

static LIST_HEAD(, host) hosts;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void claim(struct host *host)
{
    __atomic_store_n(&host->process, getpid(), __ATOMIC_RELAXED);
    __atomic_store_n(&host->thread, pthread_self(), __ATOMIC_RELAXED);
}

bool host_open(struct host *host, void (*let_go_of_all)(struct host *host))
{
    *host = (struct host){.taps = taps_init_ctx(), .let_go_of_all = let_go_of_all};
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
    taps_error_code status = taps_start_event_loop(host->taps, mode);
    host->is_in_pass = false;
    return host_check(host, status);
}

static void deliver_all(struct host *host)
{
    host->is_ending = true;
    host->let_go_of_all(host);
    /* The native closeTimeout bounds the wait. */
    while (host->delivering && host_pass(host, TAPS_RUN_ONCE) == TAPS_OK)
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
        if (__atomic_load_n(&host->process, __ATOMIC_RELAXED) == getpid() &&
            pthread_equal(__atomic_load_n(&host->thread, __ATOMIC_RELAXED), pthread_self()) &&
            !host->is_in_pass && !host->is_ending)
            break;
    pthread_mutex_unlock(&lock);
    return host;
}

/* The context stays, since a later destructor of the program may free it. */
__attribute__((destructor)) static void deliver_at_exit(void)
{
    for (struct host *host; (host = next_to_finish());) {
        deliver_all(host);
        /* Sends the last packets of QUIC. */
        host_pass(host, TAPS_RUN_NOWAIT);
    }
}

static taps_error_code delivered(struct taps_flow_operations *ops)
{
    struct host *host = ops->userData;
    host->delivering--;
    if (ops->status != TAPS_OK)
        log_say(TAPS_LOG_WARNING, "data may not have been delivered: %s", taps_last_error(ops->ctx));
    return TAPS_OK;
}

void host_let_go(struct host *host, struct taps_flow **flow)
{
    if (!*flow)
        return;
    bool has_written =
        host_number(host, *flow, "bytesSent") > 0 || host_number(host, *flow, "bytesQueued") > 0;
    struct taps_flow_operations ops = {.userData = host, .on_close = has_written ? delivered : NULL};
    taps_set_operations(host->taps, *flow, &ops);
    taps_close(host->taps, *flow);
    host->delivering += has_written;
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
