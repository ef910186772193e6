/* Two contexts in one process, a client's and a server's, over the transport that main was given. */
#ifndef HARNESS_H
#define HARNESS_H

#include <taps.h>

#include "check.h"

/* One flow as the application sees it. `log` has a letter for each callback:
 * Connected, All written, Writable, Readable, Final read, Error, X aborted, Timeout, Z closed. */
struct end {
    struct taps_ctx *ctx;
    struct taps_flow *flow;
    struct taps_flow_operations *ops;
    char log[256], cause[512];
    taps_error_code status;
    bool closed;
    /* What `consume` has read; bytes are checked against the pattern if `verify` is set. */
    size_t received, reads;
    bool verify;
    char text[64];
};

extern const char *client_properties, *server_properties, *server_identity;
extern struct taps_ctx *client_ctx, *server_ctx;
extern struct end client, listener, accepted[256];
extern int accepted_count;
extern uint16_t port;
#define server (accepted[0])

/* Callbacks that only write the log, but for `consume`, which reads once. */
taps_error_code log_writable(struct taps_flow_operations *ops);
taps_error_code log_readable(struct taps_flow_operations *ops);
taps_error_code log_all_written(struct taps_flow_operations *ops);
taps_error_code consume(struct taps_flow_operations *ops);
struct end *note(struct taps_flow_operations *ops, char letter);
/* Logs connecting, failures and closing. */
struct taps_flow_operations basic_operations(struct end *end);
int count(const struct end *end, char letter);

void prepare(struct end *end, struct taps_ctx *ctx, const char *properties);
void start_listener(const char *extra);
void open_client(struct end *end, const char *extra);
/* Opens `end`, has a greeting read, clears both logs, and returns the server's end. */
struct end *join(struct end *end, const char *extra);
void connect_pair(const char *client_extra, const char *server_extra);
/* With the transport's library added, if it has one. */
struct taps_ctx *new_context(void);
/* A number from the environment. */
long setting(const char *name);
bool transport_has(const char *ability);
void free_context(struct taps_ctx **ctx);

taps_error_code say(struct end *end, const char *text);
void start_reading(struct end *end);
/* Has a byte go each way. */
void exchange(struct end *near, struct end *far);
unsigned char pattern(size_t offset);
/* Writes the next `size` bytes of the pattern, in pieces that the transport takes. */
void send_pattern(struct end *end, size_t size);
int64_t number(struct end *end, const char *name);
const char *text(struct end *end, const char *name);
void set(struct end *end, const char *json);

/* Runs the contexts that are not frozen, as a foreign loop would: on the descriptors alone. */
extern bool server_frozen;
void pump(int timeout_ms);
void run_for(int ms);
#define UNTIL(condition)                                                                           \
    for (long deadline_ = now_ms() + 40000; !(condition); pump(100))                               \
        if (now_ms() > deadline_)                                                                  \
            fail(__FILE__, __LINE__, #condition, "timed out")

#endif
