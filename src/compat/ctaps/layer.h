/* The live objects of the CTaps layer, and what its files share. */
#ifndef CTAPS_LAYER_H
#define CTAPS_LAYER_H

#include "../common/host.h"
#include "../common/inbox.h"
#include "values.h"

enum { UUID_SIZE = 37 };

TAILQ_HEAD(connections, ct_connection_s);

extern struct library {
    struct host host;
    /* Those that have not had their last callback, and the ones among them that have news. */
    struct connections live, ready;
    /* Initiated, and not yet up. */
    struct connections connecting;
    LIST_HEAD(, ct_listener_s) listeners;
    size_t open_listeners;
    /* The QUIC groups by their id, as a tree of tsearch. */
    void *groups;
    /* How many calls of the program's are under way. */
    int depth;
} library;

struct group {
    /* First, for the tree; "" while it is not in it. */
    char id[UUID_SIZE];
    struct connections members;
    /* The members that it has had, and those of them that the program has freed. */
    size_t total, freed;
    ct_transport_properties_t *properties;
    /* For streams that the peer adds. */
    ct_connection_callbacks_t callbacks;
    ct_framer_impl_t framer;
};

/* A message that was sent, until the program has heard how that went. */
struct departure {
    TAILQ_ENTRY(departure) link;
    int number, error;
    ct_message_properties_t properties;
};
TAILQ_HEAD(departures, departure);

struct arrival {
    STAILQ_ENTRY(arrival) link;
    ct_message_t *message;
    ct_message_properties_t properties;
};

struct request {
    STAILQ_ENTRY(request) link;
    ct_receive_callbacks_t callbacks;
};

struct ct_connection_s {
    /* One for the program once it is announced, one while it is live, and one for each call under way. */
    int holds;
    /* NULL once the native flow has ended, or was let go of. */
    struct taps_flow *native;
    struct group *group;
    /* The one that accepted it, until it is announced. */
    ct_listener_t *listener;
    TAILQ_ENTRY(ct_connection_s) live_link, ready_link, connecting_link, group_link;
    bool is_live, is_ready, is_connecting;
    ct_connection_callbacks_t callbacks;
    ct_framer_impl_t framer;

    ct_connection_state_enum_t state;
    ct_protocol_enum_t protocol;
    char uuid[UUID_SIZE];
    ct_local_endpoint_t local;
    ct_remote_endpoint_t remote;
    uint8_t priority;
    ct_direction_of_communication_enum_t direction;
    bool is_client, is_from_peer, is_announced, sent_early_data;

    /* Where it is to connect, until it begins. */
    char *host;
    uint16_t port;
    bool is_secure, is_bound_to_any;
    /* The other attempt of the same call, while both are in the race. */
    ct_connection_t *rival;
    /* It waits for the end of that race. */
    ct_message_t *first_message;
    ct_message_properties_t first_properties;

    /* What the native callbacks have seen. `failure` is the outcome once `native` is NULL. */
    bool is_up, has_moved, has_soft_error;
    taps_error_code failure;

    struct departures unsent, sent;
    int next_number;
    /* Messages that the framer has, and has handed back. */
    size_t encoding, encoded;
    /* The rest of a close that waits for the framer. */
    void (*after_encoding)(ct_connection_t *connection);
    /* A final message may still be with the framer when `is_sealed` is set. */
    bool has_sent, has_sent_final, is_sealed;

    struct inbox inbox;
    STAILQ_HEAD(, arrival) arrivals;
    STAILQ_HEAD(, request) requests;
    /* The memory that the arrivals take. */
    size_t backlog;
    /* What the framer is given with each message. */
    ct_message_context_t incoming;
    bool is_delivering;

    /* The native flow has had taps_close or taps_abort. */
    bool is_ending;
    /* While one direction of a QUIC stream has ended, a close waits for the framer, or it waits to begin. */
    uint64_t timer;
    uint32_t quiet_ms;
};

struct ct_listener_s {
    /* One for the program, one while it is listed, and one for each connection that it has yet to announce. */
    int holds;
    struct taps_flow *native;
    LIST_ENTRY(ct_listener_s) link;
    ct_listener_callbacks_t callbacks;
    ct_connection_callbacks_t connection_callbacks;
    ct_transport_properties_t *properties;
    bool is_secure, shares_socket, has_accepted;
    /* By the program's call; and as far as callbacks go. */
    bool is_closed, is_finished;
};

/* Calls the program. */
#define CALL(callback, ...)                                                                        \
    do {                                                                                           \
        library.depth++;                                                                           \
        if (callback)                                                                              \
            (callback)(__VA_ARGS__);                                                               \
        library.depth--;                                                                           \
    } while (0)

/* Each file calls only those that stand before it here. Those that are not listed come last. */

/* state.c */
int errno_of(taps_error_code status);
void set_ready(ct_connection_t *connection, bool is_ready);
void set_connecting(ct_connection_t *connection, bool is_connecting);
void listener_release(ct_listener_t *listener);

/* queues.c */
ct_message_context_t context_on(ct_connection_t *connection, ct_message_properties_t properties);
bool has_room_to_receive(const ct_connection_t *connection);
void push_arrival(ct_connection_t *connection, struct arrival *arrival);
struct arrival *pop_arrival(ct_connection_t *connection);
ct_receive_callbacks_t pop_request(ct_connection_t *connection);
void clear_arrivals(ct_connection_t *connection);
void note_departure(ct_connection_t *connection, int number, int error);
void clear_departures(ct_connection_t *connection);

/* selection.c */
/* The best protocol that fits; CT_PROTOCOL_ERROR if there is none. */
ct_protocol_enum_t selection_best(const ct_preconnection_t *preconnection);
/* Whether selection_add would add any. */
bool selection_fits(const ct_preconnection_t *preconnection);
/* Adds the native `transport`, and returns its first. */
ct_protocol_enum_t selection_add(struct text *json, const ct_preconnection_t *preconnection, bool is_listener);

/* translate.c */
/* Gives `flow` the properties and identities, and sets `*best` as selection_add does. It logs a failure. */
taps_error_code translate(const ct_preconnection_t *preconnection, bool is_listener, struct taps_flow *flow,
                          ct_protocol_enum_t *best);
const char *capacity_profile_name(ct_capacity_profile_enum_t profile);
const char *direction_name(ct_direction_of_communication_enum_t direction);

/* groups.c */
struct group *group_new(const ct_transport_properties_t *properties, const ct_connection_callbacks_t *callbacks);
void group_register(struct group *group, const char *id);
struct group *group_find(const char *id);
void group_free_if_empty(struct group *group);

/* connection.c */
/* A live member of `group`. If either is NULL or memory runs out, it disposes of both. */
ct_connection_t *connection_new(struct group *group, struct taps_flow *native);
void connection_stop_timer(ct_connection_t *connection);
void connection_release(ct_connection_t *connection);
/* Takes it off the live ones: no callback follows. */
void connection_retire(ct_connection_t *connection);
/* Closes without waiting for the peer's end of data. */
void connection_close_now(ct_connection_t *connection);
void connection_abort(ct_connection_t *connection);
/* Follows the peer's end of data. */
void connection_meet_end(ct_connection_t *connection);

/* notes.c */
void notes_subscribe(ct_connection_t *connection);
taps_error_code notes_accepted(struct taps_flow_operations *ops);

/* sending.c */
int sending_send(ct_connection_t *connection, const ct_message_t *message, const ct_message_context_t *context);
void sending_report(ct_connection_t *connection);

/* receiving.c */
/* Passes what was read through the framer, and on to the program's requests. */
void receiving_advance(ct_connection_t *connection);
void receiving_fail(ct_connection_t *connection);

/* attempts.c */
/* Makes a connection ready to begin. NULL if memory has run out. */
ct_connection_t *attempt_new(const ct_preconnection_t *preconnection, const ct_connection_callbacks_t *callbacks);
void attempt_begin(ct_connection_t *connection);
/* Has `second` begin if `first` is slow or fails. Only one of the two is announced. */
int attempt_race(ct_connection_t *first, ct_connection_t *second, const ct_message_t *message,
                 const ct_message_context_t *context);
void attempt_win(ct_connection_t *connection);

/* listener.c */
/* If it cannot listen, it returns the error and sets `*failed`. Any other error is the caller's. */
int listener_start(const ct_preconnection_t *preconnection, const ct_listener_callbacks_t *callbacks,
                   const ct_connection_callbacks_t *connection_callbacks, ct_listener_t **failed);
void listeners_report_closed(void);
void listeners_discard(void);

/* dispatch.c */
void dispatch_ready_connections(void);
/* Announces the connection inside the current call, if it needs no round trip. */
void dispatch_if_up(ct_connection_t *connection);

#endif
