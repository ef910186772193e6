/* What the files of the NEAT layer share. */
#ifndef NEAT_LAYER_H
#define NEAT_LAYER_H

#include <neat.h>

#include "../common/host.h"
#include "../common/inbox.h"
#include "../common/log.h"
#include "json.h"

TAILQ_HEAD(flows, neat_flow);

/* "Congestion experienced", which has both bits. */
enum { ECN_CE = 3 };

struct neat_ctx {
    /* First, so that a pointer to it is one to the context. */
    struct host host;
    uv_loop_t loop;
    uv_poll_t native_work;
    uv_check_t dispatcher;
    /* Keeps the loop from sleeping while a flow is ready. */
    uv_idle_t hurry;
    uv_timer_t heartbeat;
    uv_async_t stopper;
    /* By `link`: all, newest first; and closed ones, which programs still touch for one iteration. */
    struct flows flows, closed, closed_earlier;
    struct flows ready, connecting;
    size_t ready_count;
    bool is_running, is_dispatching, is_freed;
    int is_stop_wanted;
};

enum stage {
    UNOPENED,
    LISTENING,
    /* Until the program has had on_connected. */
    CONNECTING,
    OPEN,
    /* It never connected, and has failed or was closed. It stays until the context is freed. */
    RETIRED,
    CLOSED,
};

/* What the native callbacks have seen and the program has yet to hear. */
struct news {
    bool is_connected, is_writable, has_drained, has_moved, is_unreachable;
    bool has_slowdown, has_rate_hint, is_late;
    int ecn;
    uint32_t slower_rate, higher_rate;
    taps_error_code failure;
};

struct property {
    struct property *next;
    char *name, *json;
};

struct neat_flow {
    struct neat_flow_operations ops;
    struct neat_ctx *ctx;
    /* NULL once the native flow has ended, or was let go of. */
    struct taps_flow *native;
    enum stage stage;
    neat_protocol_stack_type stack;
    TAILQ_ENTRY(neat_flow) link, ready_link, connecting_link;
    bool is_ready, is_connecting;
    /* neat_open was called on it, with or without success. */
    bool is_client;

    /* Of set_initiate_timer. */
    uint64_t timer;
    struct neat_flow_operations *timer_ops;

    struct news news;
    struct inbox inbox, unsent;
    bool reads_whole_messages;
    /* `has_written` lasts until on_all_written, and `is_draining` while the native queue holds data. */
    bool has_written, is_draining, is_shut, has_failed;

    struct property *properties;
    /* Files, by NEAT_CERT_PEM, NEAT_KEY_PEM and NEAT_CERT_KEY_PEM. */
    char *identity[4];
    char *remote_host;
    uint16_t port;
    uint8_t qos, ecn;
    uint32_t low_watermark;
    float priority;
    uint64_t bytes_sent, bytes_received;
};

static inline bool is_usable(const struct neat_ctx *ctx, const struct neat_flow *flow)
{
    return ctx && flow && flow->ctx == ctx;
}

static inline bool is_sctp(const struct neat_flow *flow)
{
    return flow->stack == NEAT_STACK_SCTP || flow->stack == NEAT_STACK_SCTP_UDP;
}

static inline bool is_tcp(const struct neat_flow *flow)
{
    return flow->stack == NEAT_STACK_TCP || flow->stack == NEAT_STACK_MPTCP;
}

static inline bool is_datagram(const struct neat_flow *flow)
{
    return flow->stack == NEAT_STACK_UDP || flow->stack == NEAT_STACK_UDPLITE;
}

/* Each file calls only those that stand before it here. Those that are not listed come last. */

/* state.c */
struct neat_flow *flow_make(struct neat_ctx *ctx, struct taps_flow *native);
/* Fills in the flow's ops for a callback. */
struct neat_flow_operations *flow_ops(struct neat_flow *flow, neat_error_code status);
/* The result for the program of a native call on the flow. It logs the cause. */
neat_error_code flow_result(struct neat_flow *flow, taps_error_code status);
bool flow_wants_input(const struct neat_flow *flow);
/* Reads once, unless data is waiting. */
void flow_fetch(struct neat_flow *flow);
void flow_set_ready(struct neat_flow *flow, bool is_ready);
void flow_set_connecting(struct neat_flow *flow, bool is_connecting);

/* properties.c */
/* All that was set under `name`, and its "value" alone. */
struct json property_get(const struct neat_flow *flow, const char *name);
struct json property_value(struct json property);
void property_put_string(struct neat_flow *flow, const char *name, const char *string);
void property_put_number(struct neat_flow *flow, const char *name, int64_t number);
void properties_free(struct property *first);
neat_error_code copy_out(const void *value, size_t length, bool is_string, void *out, size_t *size);

/* transports.c */
enum { MOST_TRANSPORTS = 8 };
struct transports {
    const char *names[MOST_TRANSPORTS];
    int count;
};
/* The native transports for the flow's properties, best first. If there is none, it logs why. */
struct transports transports_choose(const struct neat_flow *flow, bool is_listener);
taps_error_code transports_apply(const struct neat_flow *flow, struct taps_flow *native,
                                 const struct transports *transports);
bool transports_has(const struct transports *list, const char *name);
neat_protocol_stack_type transports_stack(const char *name);

/* identity.c */
taps_error_code identity_apply(struct neat_flow *listener);

/* options.c, which also uses reports.c */
neat_error_code options_apply_watermark(struct neat_flow *flow);

/* initiate_timer.c */
void initiate_timer_stop(struct neat_flow *flow);

/* ending.c */
/* Ends the flow, with on_close if it is open. */
void flow_end(struct neat_flow *flow);
void free_flows(struct flows *flows);
void context_destroy(struct neat_ctx *ctx);
/* Frees the memory of a context after neat_free_ctx, or has its loop stop and do so. */
void context_destroy_if_idle(struct neat_ctx *ctx);

/* notes.c */
/* Subscribes to the native events that the flow's callbacks call for. */
void notes_subscribe(struct neat_flow *flow);

/* dispatch.c */
void dispatch_ready_flows(struct neat_ctx *ctx);
/* Follows a change in the flow's callbacks or state. */
void dispatch_rearm(struct neat_flow *flow);

/* data.c */
const struct neat_tlv *find_tag(const struct neat_tlv *tags, unsigned count, neat_tlv_tag tag,
                                neat_tlv_type type);

#endif
