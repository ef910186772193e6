/* The context: a libuv loop that drives the native one. */
#include <stdlib.h>
#include <string.h>

#include "layer.h"

/* A loop of NEAT never sleeps for longer, and never ends for lack of work. */
enum { HEARTBEAT_MS = 1000 };

static void run_native_pass(uv_poll_t *handle, int status, int events)
{
    struct neat_ctx *ctx = handle->data;
    (void)status, (void)events;
    if (!ctx->is_freed)
        host_pass(&ctx->host, TAPS_RUN_NOWAIT);
}

static void end_iteration(uv_check_t *handle)
{
    struct neat_ctx *ctx = handle->data;
    free_flows(&ctx->closed_earlier);
    ctx->is_dispatching = true;
    dispatch_ready_flows(ctx);
    ctx->is_dispatching = false;
    TAILQ_CONCAT(&ctx->closed_earlier, &ctx->closed, link);
    if (__atomic_exchange_n(&ctx->is_stop_wanted, 0, __ATOMIC_ACQ_REL))
        uv_stop(&ctx->loop);
}

static void beat(uv_timer_t *handle)
{
    (void)handle;
}

static void wind_up_all(struct host *host)
{
    struct neat_flow *flow;
    TAILQ_FOREACH(flow, &((struct neat_ctx *)host)->flows, link)
        host_wind_up(host, &flow->native);
}

struct neat_ctx *neat_init_ctx(void)
{
    struct neat_ctx *ctx = calloc(1, sizeof *ctx);
    if (!ctx || uv_loop_init(&ctx->loop)) {
        free(ctx);
        return NULL;
    }
    struct flows *lists[] = {&ctx->flows, &ctx->closed, &ctx->closed_earlier, &ctx->ready, &ctx->connecting};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        TAILQ_INIT(lists[i]);
    if (!host_open(&ctx->host, wind_up_all) || uv_async_init(&ctx->loop, &ctx->stopper, NULL) ||
        uv_poll_init(&ctx->loop, &ctx->native_work, taps_get_backend_fd(ctx->host.taps))) {
        if (ctx->host.taps)
            host_close(&ctx->host);
        context_destroy(ctx);
        return NULL;
    }
    uv_check_init(&ctx->loop, &ctx->dispatcher);
    uv_idle_init(&ctx->loop, &ctx->hurry);
    uv_timer_init(&ctx->loop, &ctx->heartbeat);
    ctx->native_work.data = ctx->dispatcher.data = ctx;
    uv_poll_start(&ctx->native_work, UV_READABLE, run_native_pass);
    uv_check_start(&ctx->dispatcher, end_iteration);
    uv_timer_start(&ctx->heartbeat, beat, HEARTBEAT_MS, HEARTBEAT_MS);
    /* Until libuv has polled once, its descriptor covers nothing. */
    uv_run(&ctx->loop, UV_RUN_NOWAIT);
    /* Programs run each new context once, and expect that to return at once. */
    uv_async_send(&ctx->stopper);
    return ctx;
}

static struct neat_flow *newest_live_flow(struct neat_flow *from)
{
    while (from && from->stage == RETIRED)
        from = TAILQ_NEXT(from, link);
    return from;
}

static void end_flows(struct neat_ctx *ctx)
{
    /* An on_close may close any other flow, but retired ones stay in the list. */
    struct neat_flow *retired = NULL, *flow;
    while ((flow = newest_live_flow(retired ? retired : TAILQ_FIRST(&ctx->flows)))) {
        /* Programs give a flow that is connecting a userData that on_close could not free. */
        bool has_state =
            (flow->stage == UNOPENED || flow->stage == LISTENING) && !flow->is_client && flow->ops.userData;
        flow_end(flow);
        if (flow->stage == RETIRED)
            retired = flow;
        if (has_state && flow->ops.on_close)
            flow->ops.on_close(flow_ops(flow, NEAT_OK));
    }
}

void neat_free_ctx(struct neat_ctx *ctx)
{
    if (!ctx || ctx->is_freed)
        return;
    ctx->is_freed = true;
    end_flows(ctx);
    uv_close((uv_handle_t *)&ctx->native_work, NULL);
    host_close(&ctx->host);
    context_destroy_if_idle(ctx);
}

neat_error_code neat_start_event_loop(struct neat_ctx *ctx, neat_run_mode run_mode)
{
    static const uv_run_mode modes[] = {UV_RUN_DEFAULT, UV_RUN_ONCE, UV_RUN_NOWAIT};
    if (!ctx || (unsigned)run_mode > NEAT_RUN_NOWAIT)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (ctx->is_running || ctx->is_dispatching || ctx->is_freed)
        return NEAT_ERROR_UNABLE;
    ctx->is_running = true;
    uv_run(&ctx->loop, modes[run_mode]);
    ctx->is_running = false;
    if (ctx->is_freed)
        context_destroy(ctx);
    return NEAT_OK;
}

void neat_stop_event_loop(struct neat_ctx *ctx)
{
    if (!ctx || ctx->is_freed)
        return;
    __atomic_store_n(&ctx->is_stop_wanted, 1, __ATOMIC_RELEASE);
    uv_async_send(&ctx->stopper);
}

uv_loop_t *neat_get_event_loop(struct neat_ctx *ctx)
{
    return ctx ? &ctx->loop : NULL;
}

int neat_get_backend_fd(struct neat_ctx *ctx)
{
    return ctx ? uv_backend_fd(&ctx->loop) : -1;
}

int neat_get_backend_timeout(struct neat_ctx *ctx)
{
    int timeout = ctx ? uv_backend_timeout(&ctx->loop) : -1;
    return timeout < 0 || timeout > HEARTBEAT_MS ? HEARTBEAT_MS : timeout;
}

void neat_log_level(struct neat_ctx *ctx, uint8_t level)
{
    (void)ctx;
    /* The native levels have the same numbers. */
    log_set_level(level > NEAT_LOG_DEBUG ? TAPS_LOG_DEBUG : level);
}

uint8_t neat_log_file(struct neat_ctx *ctx, const char *file_name)
{
    (void)ctx;
    FILE *file = file_name ? fopen(file_name, "we") : NULL;
    if (file_name && !file) {
        log_say(TAPS_LOG_ERROR, "cannot open the log file %s: %s", file_name, strerror(errno));
        return 1;
    }
    log_redirect(file);
    return 0;
}
