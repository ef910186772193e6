/* Random calls, in and out of callbacks, checked against the rules of docs/flows.md. */
#ifndef CHAOS_H
#define CHAOS_H

#include "../harness.h"

enum { MOST_LIVE = 24, LONGEST_WRITE = 70000 };

/* What is known of one flow. It is kept after the flow has gone. */
struct actor {
    uint32_t id;
    int side;
    struct taps_flow *flow;
    struct taps_flow_operations *ops;
    enum { UNOPENED, CONNECTION, LISTENER, GONE } role;
    uint16_t port;
    bool is_connected, has_ended_sending, owes_all_written, has_met_end;
    int failures;
    taps_error_code status;
    /* The pass of its last callback, and that callback's place in the order of a pass. */
    long pass;
    int rank;
    uint64_t written, writes, received, messages, message_start;
    /* The start of what it has read, which is the sender's id. */
    uint32_t sender;
};

extern struct world {
    struct taps_ctx *contexts[2];
    /* The context whose loop or taps_free_ctx is running, or -1. */
    int running;
    bool is_freed[2], is_in_callback, is_winding_down;
    long calls, pass;
    struct actor **all, *live[MOST_LIVE * 20];
    uint32_t count, live_count;
    bool is_reliable, has_messages;
    uint32_t longest;
} world;

/* From 0 to `limit` - 1. */
uint32_t roll(uint32_t limit);
/* Counts a call, which must not have hit a bug. */
taps_error_code called(taps_error_code status);

/* actors.c */
struct actor *add_actor(int side, struct taps_flow *flow);
void bury(struct actor *actor);
/* Always with on_connected, on_error and on_close. */
void choose_callbacks(struct taps_flow_operations *ops);

/* data.c */
void write_next(struct actor *actor);
taps_error_code read_some(struct actor *actor);
/* At the end: what a flow has read to the end is all that its peer wrote. */
void check_deliveries(void);

/* calls.c */
/* Mostly on `favourite`, which may be NULL. */
void make_a_call(struct actor *favourite);
void free_a_context(int side);

#endif
