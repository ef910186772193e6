/* The timer that tells a program that connecting takes long. */
#include <stdlib.h>

#include "layer.h"

static bool has_a_candidate_failed(const struct neat_flow *flow)
{
    size_t size = 0;
    struct taps_ctx *taps = flow->ctx->host.taps;
    taps_get_property(taps, flow->native, "explanation", NULL, &size);
    /* The times in it may have grown by a digit. */
    char *text = malloc(size *= 2);
    bool has_failed = false;
    if (text && taps_get_property(taps, flow->native, "explanation", text, &size) == TAPS_OK)
        for (struct json list = json_member(json_parse(text), "candidates"), item = {0}; json_next(list, NULL, &item);)
            has_failed |= json_is(json_member(item, "state"), "failed");
    free(text);
    return has_failed;
}

static void expire(struct taps_ctx *taps, void *argument)
{
    struct neat_flow *flow = argument;
    (void)taps;
    flow->timer = 0;
    flow->news.is_late = flow->native && !flow->stack && !has_a_candidate_failed(flow);
    if (flow->news.is_late)
        flow_set_ready(flow, true);
}

void initiate_timer_stop(struct neat_flow *flow)
{
    if (flow->timer)
        taps_stop_timer(flow->ctx->host.taps, flow->timer);
    flow->timer = 0;
}

void set_initiate_timer(struct neat_ctx *ctx, struct neat_flow *flow, struct neat_flow_operations *ops, float seconds)
{
    if (!is_usable(ctx, flow) || !flow->native || !ops || !(seconds >= 0 && seconds < 1e6f)) {
        log_say(TAPS_LOG_ERROR, "set_initiate_timer needs a live flow, its operations, and 0 to 999,999 seconds");
        return;
    }
    initiate_timer_stop(flow);
    flow->timer_ops = ops;
    flow_result(flow, taps_start_timer(ctx->host.taps, (uint32_t)(seconds * 1000), 0, expire, flow, &flow->timer));
}
