/* A client and a server in the one loop. Callbacks of client connections leave capitals in the trace, and the
 * others small letters: Ready, Connection received, Message, Sent, F send error, Error, N not established,
 * Z closed; and for the listener ( ready and ) closed. */
#ifndef SCENE_H
#define SCENE_H

#include <ctaps.h>
#include <errno.h>

#include "../common.h"

typedef void step(ct_connection_t *connection);

/* What a test may change before it calls start_listener or initiate. */
extern struct scene {
    ct_transport_properties_t *properties;
    ct_security_parameters_t *client_security, *server_security;
    ct_connection_callbacks_t callbacks;
    /* These run after the mark is made. */
    step *on_ready, *on_received, *on_message;
    /* Otherwise it closes with its first connection. */
    bool keeps_listening;
    /* Otherwise they are freed in their last callback. */
    bool keeps_connections;
    /* As with CTAPS_UNPROTECTED. */
    bool is_unprotected;
} scene;
extern ct_listener_t *listener;
extern ct_connection_t *client, *server;
/* All that was received, with a bar after each message. */
extern char heard[256];
extern size_t heard_length;

void note(ct_connection_t *connection, char letter);
/* Initializes the library, and chooses the variant's protocol. */
void set_scene(void);
ct_preconnection_t *client_preconnection(void);
void start_listener(void);
void initiate(void);
/* Listens, initiates and runs the loop. */
void play(void);

int say(ct_connection_t *connection, const char *text);
int say_with(ct_connection_t *connection, const char *text, void (*set)(ct_message_context_t *, bool));
void hear(ct_connection_t *connection);
/* The trace, with only these letters. */
const char *only(const char *letters);

#endif
