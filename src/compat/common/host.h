/*
 * A native context, and the end of its flows.
 *
 * A layer's native callbacks only take notes, and it calls the program between passes. So the loop
 * can be run from anywhere, even in exit(), to deliver what the program wrote.
 */
#ifndef COMPAT_HOST_H
#define COMPAT_HOST_H

#include <pthread.h>
#include <stdbool.h>
#include <sys/queue.h>
#include <sys/types.h>
#include <taps.h>

#include "text.h"

struct host {
    struct taps_ctx *taps;
    /* Passes each of the layer's flows to host_wind_up. */
    void (*wind_up_all)(struct host *host);
    /* The flows that were let go of and are still delivering. */
    LIST_HEAD(, delivery) deliveries;
    /* A flow was let go of since the last pass. */
    bool has_last_words;
    bool is_in_pass, is_ending, is_exiting;
    /* Who last ran the loop. Until that thread has ended, no other may, in exit(). */
    pid_t process;
    pthread_t thread;
    bool is_orphan;
    LIST_ENTRY(host) link;
};

bool host_open(struct host *host, void (*wind_up_all)(struct host *host));
/* Closes every flow, waits for their data to be delivered, and frees the context. */
void host_close(struct host *host);
struct host *host_of(struct taps_ctx *taps);
taps_error_code host_pass(struct host *host, taps_run_mode mode);

/* Closes `*flow` gracefully, hears no more of it, and sets it to NULL. */
void host_let_go(struct host *host, struct taps_flow **flow);
/* The same as the context ends. In exit() it leaves alone a flow that has no need of this process,
 * since a child may be using the socket. */
void host_wind_up(struct host *host, struct taps_flow **flow);
/* Resets `flow`, and hears no more of it. */
void host_drop(struct host *host, struct taps_flow *flow);

/* An integer or boolean property, or -1. */
int64_t host_number(const struct host *host, struct taps_flow *flow, const char *name);
/* Fills `out` with a text property, or with "". */
void host_text(const struct host *host, struct taps_flow *flow, const char *name, char *out, size_t size);
/* Closes the object that `json` has opened, sets those properties, and frees it. */
taps_error_code host_set(struct host *host, struct taps_flow *flow, struct text *json);
/* Logs the cause of `status`, unless that is TAPS_OK, and returns it. */
taps_error_code host_check(struct host *host, taps_error_code status);

#endif
