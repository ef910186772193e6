/* The objects that a program fills in and the layer copies. */
#ifndef CTAPS_VALUES_H
#define CTAPS_VALUES_H

#include <ctaps.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "../common/log.h"

#define FIELD(type, name, initial) type name;
#define INITIAL(type, name, initial) .name = initial,

/* Replaces `*slot` with a copy of `string`, which may be NULL. */
static inline int replace_string(char **slot, const char *string)
{
    char *copy = string ? strdup(string) : NULL;
    if (string && !copy)
        return -ENOMEM;
    free(*slot);
    *slot = copy;
    return 0;
}

struct endpoint {
    /* The host of a remote endpoint, or the interface of a local one. */
    char *name, *service;
    /* With room for a zone; "" for none. */
    char address[INET6_ADDRSTRLEN + 18];
    uint16_t port;
    /* It comes from a connection or a socket address. */
    bool is_resolved;
};

struct ct_local_endpoint_s {
    struct endpoint is;
};

struct ct_remote_endpoint_s {
    struct endpoint is;
};

/* `to` starts from zero, and needs endpoint_clear even after a failure. */
bool endpoint_copy(struct endpoint *to, const struct endpoint *from);
void endpoint_clear(struct endpoint *endpoint);
/* Its port or that of its service; -1, and a line in the log, for an unknown service. */
int endpoint_port(const struct endpoint *endpoint);

struct named_preference {
    struct named_preference *next;
    ct_selection_preference_enum_t preference;
    char name[];
};

struct ct_transport_properties_s {
    CT_TRANSPORT_PROPERTIES(FIELD)
    CT_READ_ONLY_PROPERTIES(FIELD)
    /* As binaries from version 0.1 give it. */
    uint32_t keep_alive_timeout_ms;
    struct named_preference *interfaces, *pvds;
};

/* NULL gives the defaults. */
ct_transport_properties_t *properties_copy(const ct_transport_properties_t *properties);

/* An item may be NULL. */
struct strings {
    char **items;
    size_t count;
};

struct ct_security_parameters_s {
    /* A certificate's file, then its key's. */
    struct strings server_files, client_files;
    struct strings alpns;
    char *server_name, *ticket_store, *trust_anchors;
    uint8_t *ticket_key;
    size_t ticket_key_length;
    bool skips_verification;
};

ct_security_parameters_t *security_copy(const ct_security_parameters_t *security);

struct ct_message_s {
    char *content;
    size_t length;
};

struct ct_message_properties_s {
    CT_MESSAGE_PROPERTIES(FIELD)
};

struct ct_message_context_s {
    ct_message_properties_t properties;
    const ct_local_endpoint_t *local;
    const ct_remote_endpoint_t *remote;
    void *receive_context;
    /* It came from ct_message_context_new; any other is part of something else. */
    bool is_allocated;
};

#define DEFAULT_MESSAGE_PROPERTIES ((ct_message_properties_t){CT_MESSAGE_PROPERTIES(INITIAL)})

struct ct_preconnection_s {
    struct endpoint *locals, *remotes;
    size_t local_count, remote_count;
    ct_transport_properties_t *properties;
    /* NULL for none. */
    ct_security_parameters_t *security;
    /* The security parameters are for QUIC alone. */
    bool is_unprotected;
    /* Any preference can exclude a protocol or a path, as binaries from version 0.1 expect. */
    bool is_strict;
    ct_framer_impl_t framer;
};

#endif
