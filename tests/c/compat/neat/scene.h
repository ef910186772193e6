/* One context with a client, a listener and its last accepted flow. Callbacks of the client leave capitals
 * in the trace, and the others small letters: Connected, Writable, All written, Readable, Error, X aborted,
 * Timeout, Z closed. */
#ifndef SCENE_H
#define SCENE_H

#include <neat.h>

#include "../common.h"

#define JSON(...) #__VA_ARGS__
#define CALLBACK(name) neat_error_code name(struct neat_flow_operations *ops)

struct side {
    struct neat_flow *flow;
    struct neat_flow_operations *ops;
    neat_error_code status;
    char text[256];
    size_t received;
};
extern struct neat_ctx *ctx;
extern struct side client, listener, server;

struct side *note(struct neat_flow_operations *ops, char letter);
CALLBACK(on_connected);
CALLBACK(on_all_written);
CALLBACK(on_close);
/* Reads once. */
CALLBACK(on_readable);
/* Says "hi", once. */
CALLBACK(on_writable);

/* A flow with the variant's properties, `extra`, and the callbacks that only leave a mark. */
void prepare(struct side *side, const char *extra);
void start_listener(const char *extra);
void open_client(const char *extra);
/* Connects the client and the server, and empties the trace. */
void connect_pair(void);
/* Connects the client to a plain TCP socket, which it returns, and empties the trace. */
int connect_to_raw(void);
void rearm(struct side *side);
neat_error_code say(struct side *side, const char *text);
const char *property(struct side *side, const char *name);
void run_for(int ms);
void free_context(void);

#define UNTIL(condition)                                                                           \
    while (!(condition))                                                                           \
    OK(neat_start_event_loop(ctx, NEAT_RUN_ONCE))

#endif
