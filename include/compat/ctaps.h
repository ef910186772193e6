/*
 * The API of the CTaps library, on libtaps. Link with taps-ctaps.
 * SPDX-License-Identifier: MIT
 *
 * There is one loop for the process; use it from one thread. Whatever a call is given, it copies. An
 * int result is 0 or a negative errno value, and the log names the cause. Getters and the _free calls
 * accept NULL. The manual's page "CTaps programs" lists what differs, and the native call for each.
 *
 * Define CTAPS_UNPROTECTED to get CTaps's own security: no server is verified, and TCP and UDP are in the clear.
 * Only a QUIC client that has been given trust anchors still verifies.
 */
#ifndef CTAPS_H
#define CTAPS_H

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Marks what the library exports. */
#define CT_EXTERN __attribute__((visibility("default")))

typedef struct ct_connection_s ct_connection_t;
typedef struct ct_connection_properties_s ct_connection_properties_t;
typedef struct ct_framer_impl_s ct_framer_impl_t;
typedef struct ct_listener_s ct_listener_t;
typedef struct ct_local_endpoint_s ct_local_endpoint_t;
typedef struct ct_message_s ct_message_t;
typedef struct ct_message_context_s ct_message_context_t;
typedef struct ct_message_properties_s ct_message_properties_t;
typedef struct ct_preconnection_s ct_preconnection_t;
typedef struct ct_remote_endpoint_s ct_remote_endpoint_t;
typedef struct ct_security_parameters_s ct_security_parameters_t;
typedef struct ct_transport_properties_s ct_transport_properties_t;

/* The library */

/** Prepares the loop. It may be called again after ct_close. */
CT_EXTERN int ct_initialize(void);
/** Runs until no connection or listener is open. It may be run again. */
CT_EXTERN int ct_start_event_loop(void);
/** Closes what is still open, without callbacks, and waits for its data to be delivered. */
CT_EXTERN int ct_close(void);

typedef enum {
    CT_LOG_TRACE = 0,
    CT_LOG_DEBUG = 1,
    CT_LOG_INFO = 2,
    CT_LOG_WARN = 3,
    CT_LOG_ERROR = 4,
    CT_LOG_FATAL = 5
} ct_log_level_enum_t;

/** Sets the lowest level that goes to standard error; at first it is CT_LOG_WARN. */
CT_EXTERN void ct_set_log_level(ct_log_level_enum_t level);
/** Appends the log to a file as well. It gives -1 on failure. */
CT_EXTERN int ct_add_log_file_v2(const char *file_path, ct_log_level_enum_t min_level);

/* Transport properties (RFC 9622, sections 6.2 and 8) */

typedef enum { PROHIBIT = -2, AVOID, NO_PREFERENCE, PREFER, REQUIRE } ct_selection_preference_enum_t;

typedef enum {
    CT_DIRECTION_BIDIRECTIONAL,
    CT_DIRECTION_UNIDIRECTIONAL_SEND,
    CT_DIRECTION_UNIDIRECTIONAL_RECV
} ct_direction_of_communication_enum_t;

typedef enum { CT_MULTIPATH_DISABLED, CT_MULTIPATH_ACTIVE, CT_MULTIPATH_PASSIVE } ct_multipath_enum_t;

typedef enum { CT_CONN_SCHEDULER_WEIGHTED_FAIR_QUEUEING = 0 } ct_connection_scheduler_enum_t;

typedef enum {
    CT_CAPACITY_PROFILE_BEST_EFFORT = 0,
    CT_CAPACITY_PROFILE_SCAVENGER,
    CT_CAPACITY_PROFILE_LOW_LATENCY_INTERACTIVE,
    CT_CAPACITY_PROFILE_LOW_LATENCY_NON_INTERACTIVE,
    CT_CAPACITY_PROFILE_CONSTANT_RATE_STREAMING,
    CT_CAPACITY_PROFILE_CAPACITY_SEEKING
} ct_capacity_profile_enum_t;

typedef enum {
    CT_MULTIPATH_POLICY_HANDOVER = 0,
    CT_MULTIPATH_POLICY_INTERACTIVE,
    CT_MULTIPATH_POLICY_AGGREGATE
} ct_multipath_policy_enum_t;

#define CT_CONNECTION_DEFAULT_PRIORITY 100
#define CT_CONN_TIMEOUT_DISABLED 0
#define CT_CONN_RATE_UNLIMITED UINT64_MAX
#define CT_CONN_CHECKSUM_FULL_COVERAGE UINT32_MAX
#define CT_CONN_MSG_MAX_LEN_NOT_APPLICABLE 0
#define CT_MESSAGE_CHECKSUM_FULL_COVERAGE UINT32_MAX

/**
 * Each is X(type, name, default), and has ct_transport_properties_get_<name> and _set_<name>. Rates are
 * in bits per second. keep_alive_timeout is in seconds, and the other times are in milliseconds.
 */
#define CT_TRANSPORT_PROPERTIES(X)                                                                 \
    X(ct_selection_preference_enum_t, reliability, REQUIRE)                                        \
    X(ct_selection_preference_enum_t, preserve_msg_boundaries, NO_PREFERENCE)                      \
    X(ct_selection_preference_enum_t, per_msg_reliability, NO_PREFERENCE)                          \
    X(ct_selection_preference_enum_t, preserve_order, REQUIRE)                                     \
    X(ct_selection_preference_enum_t, zero_rtt_msg, NO_PREFERENCE)                                 \
    X(ct_selection_preference_enum_t, multistreaming, PREFER)                                      \
    X(ct_selection_preference_enum_t, full_checksum_send, REQUIRE)                                 \
    X(ct_selection_preference_enum_t, full_checksum_recv, REQUIRE)                                 \
    X(ct_selection_preference_enum_t, congestion_control, REQUIRE)                                 \
    X(ct_selection_preference_enum_t, keep_alive, NO_PREFERENCE)                                   \
    X(ct_selection_preference_enum_t, use_temporary_local_address, NO_PREFERENCE)                  \
    X(ct_multipath_enum_t, multipath, CT_MULTIPATH_DISABLED)                                       \
    X(ct_selection_preference_enum_t, advertises_alt_address_v2, PROHIBIT)                         \
    X(ct_direction_of_communication_enum_t, direction, CT_DIRECTION_BIDIRECTIONAL)                 \
    X(ct_selection_preference_enum_t, soft_error_notify, NO_PREFERENCE)                            \
    X(ct_selection_preference_enum_t, active_read_before_send, NO_PREFERENCE)                      \
    X(uint32_t, recv_checksum_len, CT_CONN_CHECKSUM_FULL_COVERAGE)                                 \
    X(uint8_t, conn_priority, CT_CONNECTION_DEFAULT_PRIORITY)                                      \
    X(uint32_t, conn_timeout_ms, CT_CONN_TIMEOUT_DISABLED)                                         \
    X(uint32_t, keep_alive_timeout_v2, CT_CONN_TIMEOUT_DISABLED)                                   \
    X(ct_connection_scheduler_enum_t, conn_scheduler, CT_CONN_SCHEDULER_WEIGHTED_FAIR_QUEUEING)    \
    X(ct_capacity_profile_enum_t, conn_capacity_profile, CT_CAPACITY_PROFILE_BEST_EFFORT)          \
    X(ct_multipath_policy_enum_t, multipath_policy, CT_MULTIPATH_POLICY_HANDOVER)                  \
    X(uint64_t, min_send_rate, CT_CONN_RATE_UNLIMITED)                                             \
    X(uint64_t, min_recv_rate, CT_CONN_RATE_UNLIMITED)                                             \
    X(uint64_t, max_send_rate, CT_CONN_RATE_UNLIMITED)                                             \
    X(uint64_t, max_recv_rate, CT_CONN_RATE_UNLIMITED)                                             \
    X(uint64_t, group_conn_limit, CT_CONN_RATE_UNLIMITED)                                          \
    X(bool, isolate_session, false)                                                                \
    X(uint32_t, user_timeout_value_ms, TCP_USER_TIMEOUT)                                           \
    X(bool, user_timeout_enabled, false)                                                           \
    X(bool, user_timeout_changeable, true)

/** These have only the getter, and a value only on the properties of a connection. */
#define CT_READ_ONLY_PROPERTIES(X)                                                                 \
    X(uint64_t, singular_transmission_msg_max_len, 0)                                              \
    X(uint64_t, send_message_max_len, 0)                                                           \
    X(uint64_t, recv_message_max_len, 0)

#define CT_GETTER_(type, name, initial)                                                            \
    CT_EXTERN type ct_transport_properties_get_##name(const ct_transport_properties_t *properties);
#define CT_SETTER_(type, name, initial)                                                            \
    CT_EXTERN void ct_transport_properties_set_##name(ct_transport_properties_t *properties, type value);
CT_TRANSPORT_PROPERTIES(CT_GETTER_)
CT_TRANSPORT_PROPERTIES(CT_SETTER_)
CT_READ_ONLY_PROPERTIES(CT_GETTER_)
#undef CT_GETTER_
#undef CT_SETTER_

CT_EXTERN ct_transport_properties_t *ct_transport_properties_new(void);
CT_EXTERN void ct_transport_properties_free(ct_transport_properties_t *properties);

/** Preferences for an interface, by name or type, and for a provisioning domain. */
CT_EXTERN int ct_transport_properties_add_interface_preference(ct_transport_properties_t *properties,
                                                               const char *value,
                                                               ct_selection_preference_enum_t preference);
CT_EXTERN ct_selection_preference_enum_t
ct_transport_properties_get_interface_preference(const ct_transport_properties_t *properties, const char *value);
CT_EXTERN int ct_transport_properties_add_pvd_preference(ct_transport_properties_t *properties, const char *value,
                                                         ct_selection_preference_enum_t preference);
CT_EXTERN ct_selection_preference_enum_t
ct_transport_properties_get_pvd_preference(const ct_transport_properties_t *properties, const char *value);

/* Security parameters. With them, every transport is encrypted and the server is verified. */

CT_EXTERN ct_security_parameters_t *ct_security_parameters_new(void);
CT_EXTERN void ct_security_parameters_free(ct_security_parameters_t *sec);

/**
 * The one call that CTaps lacks. `trust_anchors` is a PEM file or a folder of them, or NULL for the
 * system's roots; a listener that has some requires client certificates. With `verify` false, a client
 * accepts any certificate, and so any impostor.
 */
CT_EXTERN int ct_security_parameters_set_verification(ct_security_parameters_t *sec, bool verify,
                                                      const char *trust_anchors);

/** PEM files; `key_file` may be NULL if the key is in `cert_file`. */
CT_EXTERN int ct_security_parameters_add_server_certificate(ct_security_parameters_t *sec,
                                                            const char *cert_file, const char *key_file);
CT_EXTERN size_t ct_security_parameters_get_server_certificate_count(const ct_security_parameters_t *sec);
CT_EXTERN const char *ct_security_parameters_get_server_certificate_file(const ct_security_parameters_t *sec,
                                                                         size_t index);
CT_EXTERN const char *ct_security_parameters_get_server_certificate_key_file(const ct_security_parameters_t *sec,
                                                                             size_t index);
CT_EXTERN int ct_security_parameters_add_client_certificate(ct_security_parameters_t *sec,
                                                            const char *cert_file, const char *key_file);
CT_EXTERN size_t ct_security_parameters_get_client_certificate_count(const ct_security_parameters_t *sec);
CT_EXTERN const char *ct_security_parameters_get_client_certificate_file(const ct_security_parameters_t *sec,
                                                                         size_t index);
CT_EXTERN const char *ct_security_parameters_get_client_certificate_key_file(const ct_security_parameters_t *sec,
                                                                             size_t index);

/** Application protocols, best first. */
CT_EXTERN int ct_security_parameters_add_alpn(ct_security_parameters_t *sec, const char *alpn);
CT_EXTERN int ct_security_parameters_clear_alpn(ct_security_parameters_t *sec);
CT_EXTERN const char *const *ct_security_parameters_get_alpns(const ct_security_parameters_t *sec, size_t *num_alpns);

/** The name to ask for and to verify, in place of the remote endpoint's. */
CT_EXTERN int ct_security_parameters_set_server_name_identification(ct_security_parameters_t *sec, const char *sni);
CT_EXTERN const char *ct_security_parameters_get_server_name_identification(const ct_security_parameters_t *sec);

/** A file in which a client keeps its sessions. */
CT_EXTERN int ct_security_parameters_set_ticket_store_path(ct_security_parameters_t *sec,
                                                           const char *ticket_store_path);
CT_EXTERN const char *ct_security_parameters_get_ticket_store_path(const ct_security_parameters_t *sec);

/** 16 to 64 bytes with which a listener seals its tickets. With a key, it takes early data. */
CT_EXTERN int ct_security_parameters_set_session_ticket_encryption_key(ct_security_parameters_t *sec,
                                                                       const uint8_t *key, size_t key_len);
CT_EXTERN const uint8_t *
ct_security_parameters_get_session_ticket_encryption_key(const ct_security_parameters_t *sec, size_t *key_len);

/* Endpoints. An IPv4 address is in network byte order; a service stands in for the port. */

CT_EXTERN ct_local_endpoint_t *ct_local_endpoint_new(void);
CT_EXTERN ct_local_endpoint_t *ct_local_endpoint_deep_copy(const ct_local_endpoint_t *endpoint);
CT_EXTERN void ct_local_endpoint_free(ct_local_endpoint_t *endpoint);
CT_EXTERN int ct_local_endpoint_with_interface(ct_local_endpoint_t *endpoint, const char *interface_name);
CT_EXTERN void ct_local_endpoint_with_port(ct_local_endpoint_t *endpoint, uint16_t port);
CT_EXTERN int ct_local_endpoint_with_service(ct_local_endpoint_t *endpoint, const char *service);
CT_EXTERN int ct_local_endpoint_with_ipv4(ct_local_endpoint_t *endpoint, in_addr_t ipv4_addr);
CT_EXTERN int ct_local_endpoint_with_ipv6(ct_local_endpoint_t *endpoint, struct in6_addr ipv6_addr);
CT_EXTERN int ct_local_endpoint_from_sockaddr(ct_local_endpoint_t *endpoint, const struct sockaddr_storage *addr);
CT_EXTERN const char *ct_local_endpoint_get_service(const ct_local_endpoint_t *endpoint);
/** In host byte order. It is 0 unless the endpoint comes from a connection or a socket address. */
CT_EXTERN uint16_t ct_local_endpoint_get_resolved_port(const ct_local_endpoint_t *endpoint);

/** A remote endpoint has a host name or an address, not both. */
CT_EXTERN ct_remote_endpoint_t *ct_remote_endpoint_new(void);
CT_EXTERN ct_remote_endpoint_t *ct_remote_endpoint_deep_copy(const ct_remote_endpoint_t *endpoint);
CT_EXTERN void ct_remote_endpoint_free(ct_remote_endpoint_t *endpoint);
/** Frees its host name and service, and leaves the endpoint. */
CT_EXTERN void ct_remote_endpoint_free_content(ct_remote_endpoint_t *endpoint);
CT_EXTERN int ct_remote_endpoint_with_hostname(ct_remote_endpoint_t *endpoint, const char *hostname);
CT_EXTERN void ct_remote_endpoint_with_port(ct_remote_endpoint_t *endpoint, uint16_t port);
CT_EXTERN int ct_remote_endpoint_with_service(ct_remote_endpoint_t *endpoint, const char *service);
CT_EXTERN int ct_remote_endpoint_with_ipv4(ct_remote_endpoint_t *endpoint, in_addr_t ipv4_addr);
CT_EXTERN int ct_remote_endpoint_with_ipv6(ct_remote_endpoint_t *endpoint, struct in6_addr ipv6_addr);
CT_EXTERN int ct_remote_endpoint_from_sockaddr(ct_remote_endpoint_t *endpoint, const struct sockaddr_storage *addr);
CT_EXTERN const char *ct_remote_endpoint_get_service(const ct_remote_endpoint_t *endpoint);

/* Messages. One that a callback gets, and its context, last only for that callback. */

CT_EXTERN ct_message_t *ct_message_new(void);
CT_EXTERN ct_message_t *ct_message_new_with_content(const char *content, size_t length);
CT_EXTERN ct_message_t *ct_message_deep_copy(const ct_message_t *message);
CT_EXTERN void ct_message_free(ct_message_t *message);
CT_EXTERN size_t ct_message_get_length(const ct_message_t *message);
CT_EXTERN const char *ct_message_get_content(const ct_message_t *message);
/** `content` may point into the message itself. */
CT_EXTERN void ct_message_set_content(ct_message_t *message, const void *content, size_t length);

/**
 * Each has ct_message_properties_get_<name> and _set_<name>, and the same for ct_message_context. A
 * lifetime is in milliseconds, and 0 for none.
 */
#define CT_MESSAGE_PROPERTIES(X)                                                                   \
    X(uint64_t, lifetime, 0)                                                                       \
    X(uint32_t, priority, 100)                                                                     \
    X(bool, ordered, true)                                                                         \
    X(bool, safely_replayable, false)                                                              \
    X(bool, final, false)                                                                          \
    X(uint32_t, checksum_len, CT_MESSAGE_CHECKSUM_FULL_COVERAGE)                                   \
    X(bool, reliable, true)                                                                        \
    X(ct_capacity_profile_enum_t, capacity_profile, CT_CAPACITY_PROFILE_BEST_EFFORT)               \
    X(bool, no_fragmentation, false)                                                               \
    X(bool, no_segmentation, false)

#define CT_ACCESSORS_(type, name, initial)                                                         \
    CT_EXTERN type ct_message_properties_get_##name(const ct_message_properties_t *properties);    \
    CT_EXTERN void ct_message_properties_set_##name(ct_message_properties_t *properties, type value); \
    CT_EXTERN type ct_message_context_get_##name(const ct_message_context_t *context);             \
    CT_EXTERN void ct_message_context_set_##name(ct_message_context_t *context, type value);
CT_MESSAGE_PROPERTIES(CT_ACCESSORS_)
#undef CT_ACCESSORS_

CT_EXTERN ct_message_properties_t *ct_message_properties_new(void);
CT_EXTERN void ct_message_properties_free(ct_message_properties_t *properties);

CT_EXTERN ct_message_context_t *ct_message_context_new(void);
CT_EXTERN void ct_message_context_free(ct_message_context_t *context);
CT_EXTERN const ct_message_properties_t *ct_message_context_get_message_properties(const ct_message_context_t *context);
/** These three are set in the contexts that callbacks get. */
CT_EXTERN const ct_remote_endpoint_t *ct_message_context_get_remote_endpoint(const ct_message_context_t *context);
CT_EXTERN const ct_local_endpoint_t *ct_message_context_get_local_endpoint(const ct_message_context_t *context);
CT_EXTERN void *ct_message_context_get_receive_context(const ct_message_context_t *context);

/* Callbacks. Any may be NULL. */

/** For one ct_receive_message. */
typedef struct ct_receive_callbacks_s {
    void (*receive_callback)(ct_connection_t *connection, ct_message_t *received_message,
                             ct_message_context_t *context);
    /** The connection failed first; connection_error follows. */
    void (*receive_error)(ct_connection_t *connection, ct_message_context_t *context, const char *reason);
    void *per_receive_context;
} ct_receive_callbacks_t;

/** A connection ends with one of the first two, or with `closed`. */
typedef struct ct_connection_callbacks_s {
    /** It failed, or was aborted. */
    void (*connection_error)(ct_connection_t *connection);
    /** It could not be made; `connection` is NULL. */
    void (*establishment_error)(ct_connection_t *connection);
    /** It timed out; connection_error follows. */
    void (*expired)(ct_connection_t *connection);
    /** One of its active endpoints has changed. */
    void (*path_change)(ct_connection_t *connection);
    /** An initiated connection, a clone or a stream from the peer is established. It is yours to free. */
    void (*ready)(ct_connection_t *connection);
    void (*closed)(ct_connection_t *connection);
    /** A message will not be sent; -ETIME says that its lifetime ended. */
    void (*send_error)(ct_connection_t *connection, ct_message_context_t *message_context, int reason_code);
    /** A message has gone to the transport. */
    void (*sent)(ct_connection_t *connection, ct_message_context_t *message_context);
    /** A datagram was not delivered; the connection goes on. */
    void (*soft_error)(ct_connection_t *connection);
    /** Shared with clones, and among the connections of a listener. */
    void *per_connection_context;
} ct_connection_callbacks_t;

typedef struct ct_listener_callbacks_s {
    /** Runs inside ct_preconnection_listen. The listener is yours to free. */
    void (*listener_ready)(ct_listener_t *listener);
    /** In place of `ready`. The connection is yours to free, and outlives the listener. */
    void (*connection_received)(ct_listener_t *listener, ct_connection_t *new_conn);
    /** The listener could not be made. It is yours to free. If no protocol fits, it is NULL and the error is -ENOENT. */
    void (*establishment_error)(ct_listener_t *listener, int error_code);
    void (*listener_closed)(ct_listener_t *listener);
    void *per_listener_context;
} ct_listener_callbacks_t;

/** These take over the message and the context. */
typedef int (*ct_framer_done_encoding_callback)(ct_connection_t *connection, ct_message_t *encoded_message,
                                                ct_message_context_t *context);
typedef void (*ct_framer_done_decoding_callback)(ct_connection_t *connection, ct_message_t *decoded_message,
                                                 ct_message_context_t *context);

/** A hook may change the message, and hands it back through `callback`, at once or later, but before the
 * connection is freed. A close waits 5 s for the encoder. */
struct ct_framer_impl_s {
    /** If it fails without having called `callback`, the library frees the message. */
    int (*encode_message)(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                          ct_framer_done_encoding_callback callback);
    /** It may also free the message, and hand back any number of new ones with the same context. */
    void (*decode_data)(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                        ct_framer_done_decoding_callback callback);
};

/* Preconnections. One may be used many times, and freed at any time. */

/** NULL properties mean the defaults; NULL security parameters mean no encryption, and no QUIC. */
CT_EXTERN ct_preconnection_t *
ct_preconnection_new_v2(const ct_local_endpoint_t *const *local_endpoints, size_t num_local_endpoints,
                        const ct_remote_endpoint_t *const *remote_endpoints, size_t num_remote_endpoints,
                        const ct_transport_properties_t *transport_properties,
                        const ct_security_parameters_t *security_parameters);
/** What ct_preconnection_new stands for with CTAPS_UNPROTECTED. */
CT_EXTERN __typeof__(ct_preconnection_new_v2) ct_preconnection_new_unprotected;
CT_EXTERN void ct_preconnection_free(ct_preconnection_t *preconnection);
/** For initiated connections and their clones; accepted ones get none. NULL removes it. */
CT_EXTERN int ct_preconnection_set_framer(ct_preconnection_t *preconnection, const ct_framer_impl_t *framer_impl);
/** `ready` or establishment_error follows; for UDP to an address, inside the call. */
CT_EXTERN int ct_preconnection_initiate(const ct_preconnection_t *preconnection,
                                        const ct_connection_callbacks_t *connection_callbacks);
/** A message that is safely replayable may go as early data. */
CT_EXTERN int ct_preconnection_initiate_with_send(const ct_preconnection_t *preconnection,
                                                  const ct_connection_callbacks_t *connection_callbacks,
                                                  const ct_message_t *message,
                                                  const ct_message_context_t *message_context);
/** Listens with the best protocol that fits. It needs a local endpoint. `connection_callbacks` may be NULL. */
CT_EXTERN int ct_preconnection_listen_v2(const ct_preconnection_t *preconnection,
                                         const ct_listener_callbacks_t *listener_callbacks,
                                         const ct_connection_callbacks_t *connection_callbacks);

/* Listeners */

CT_EXTERN void ct_listener_close(ct_listener_t *listener);
/** One that is still open is closed, with no callback. */
CT_EXTERN void ct_listener_free(ct_listener_t *listener);
CT_EXTERN bool ct_listener_is_closed(const ct_listener_t *listener);
CT_EXTERN void *ct_listener_get_callback_context(const ct_listener_t *listener);

/* Connections */

/** After a final message or a close, these give -EPIPE. */
CT_EXTERN int ct_send_message(ct_connection_t *connection, const ct_message_t *message);
CT_EXTERN int ct_send_message_full(ct_connection_t *connection, const ct_message_t *message,
                                   const ct_message_context_t *message_context);
/** Asks for one message. If one is waiting, the callback runs inside the call. */
CT_EXTERN int ct_receive_message(ct_connection_t *connection, const ct_receive_callbacks_t *receive_callbacks);

/** Delivers what was sent. A QUIC stream goes on receiving until the peer ends it too. */
CT_EXTERN void ct_connection_close(ct_connection_t *connection);
/** Resets it. connection_error follows, unless it is one of several open QUIC streams. */
CT_EXTERN void ct_connection_abort(ct_connection_t *connection);
/** One that is still open is closed, with no callback. */
CT_EXTERN void ct_connection_free(ct_connection_t *connection);

/** Adds a member to the group: a stream on QUIC, and otherwise a new connection. `ready` announces it. */
CT_EXTERN int ct_connection_clone(ct_connection_t *source_connection);
/** NULL inherits. Of the properties, the priority and the direction apply. */
CT_EXTERN int ct_connection_clone_full(const ct_connection_t *source_connection, const ct_framer_impl_t *framer,
                                       const ct_transport_properties_t *connection_properties);
/** Closes every member, and waits for no peer's stream to end. */
CT_EXTERN void ct_connection_close_group(ct_connection_t *connection);
CT_EXTERN void ct_connection_abort_group(ct_connection_t *connection);
/** The members of the group that have not been freed, and those that have not closed. */
CT_EXTERN size_t ct_connection_get_total_num_grouped_connections_v2(const ct_connection_t *connection);
CT_EXTERN size_t ct_connection_get_num_open_grouped_connections(const ct_connection_t *connection);

/** Within the group; lower goes first. */
CT_EXTERN int ct_connection_set_priority(ct_connection_t *connection, uint8_t priority);
CT_EXTERN uint8_t ct_connection_get_priority(const ct_connection_t *connection);

typedef enum {
    CT_CONN_STATE_INVALID = -1,
    CT_CONN_STATE_ESTABLISHING,
    CT_CONN_STATE_ESTABLISHED,
    CT_CONN_STATE_CLOSING,
    CT_CONN_STATE_CLOSED
} ct_connection_state_enum_t;

typedef enum { CT_PROTOCOL_ERROR = -1, CT_PROTOCOL_TCP, CT_PROTOCOL_UDP, CT_PROTOCOL_QUIC } ct_protocol_enum_t;

/** These work, and what they point to lasts, until the connection is freed. */
CT_EXTERN ct_connection_state_enum_t ct_connection_get_state(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_establishing(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_established(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_closing(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_closed(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_closed_or_closing(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_client(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_is_server(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_can_send(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_can_receive(const ct_connection_t *connection);
CT_EXTERN bool ct_connection_sent_early_data(const ct_connection_t *connection);
CT_EXTERN void *ct_connection_get_callback_context(const ct_connection_t *connection);
CT_EXTERN const char *ct_connection_get_uuid(const ct_connection_t *connection);
CT_EXTERN const char *ct_connection_get_protocol_name(const ct_connection_t *connection);
CT_EXTERN ct_protocol_enum_t ct_connection_get_transport_protocol(const ct_connection_t *connection);
CT_EXTERN const ct_remote_endpoint_t *ct_connection_get_active_remote_endpoint(const ct_connection_t *connection);
CT_EXTERN const ct_local_endpoint_t *ct_connection_get_active_local_endpoint(const ct_connection_t *connection);
CT_EXTERN const ct_transport_properties_t *ct_connection_get_transport_properties(const ct_connection_t *connection);
CT_EXTERN const ct_connection_properties_t *ct_connection_get_connection_properties(const ct_connection_t *connection);

/* Call the functions above without their suffix _v2. Binaries from version 0.1 have symbols of those names, which
 * keep the meaning that they had then. */

CT_EXTERN __typeof__(ct_add_log_file_v2) ct_add_log_file;
CT_EXTERN __typeof__(ct_preconnection_new_v2) ct_preconnection_new;
CT_EXTERN __typeof__(ct_preconnection_listen_v2) ct_preconnection_listen;
CT_EXTERN size_t ct_connection_get_total_num_grouped_connections(const ct_connection_t *connection);
CT_EXTERN bool ct_transport_properties_get_advertises_alt_address(const ct_transport_properties_t *properties);
CT_EXTERN void ct_transport_properties_set_advertises_alt_address(ct_transport_properties_t *properties, bool value);
CT_EXTERN uint32_t ct_transport_properties_get_conn_timeout(const ct_transport_properties_t *properties);
CT_EXTERN void ct_transport_properties_set_conn_timeout(ct_transport_properties_t *properties, uint32_t value);
CT_EXTERN uint32_t ct_transport_properties_get_keep_alive_timeout(const ct_transport_properties_t *properties);
CT_EXTERN void ct_transport_properties_set_keep_alive_timeout(ct_transport_properties_t *properties, uint32_t value);

#ifndef CTAPS_RELEASED_SYMBOLS_
#ifdef CTAPS_UNPROTECTED
#define ct_preconnection_new ct_preconnection_new_unprotected
#else
#define ct_preconnection_new ct_preconnection_new_v2
#endif
#define ct_add_log_file ct_add_log_file_v2
#define ct_connection_get_total_num_grouped_connections ct_connection_get_total_num_grouped_connections_v2
#define ct_preconnection_listen ct_preconnection_listen_v2
#define ct_transport_properties_get_advertises_alt_address ct_transport_properties_get_advertises_alt_address_v2
#define ct_transport_properties_set_advertises_alt_address ct_transport_properties_set_advertises_alt_address_v2
#define ct_transport_properties_get_conn_timeout ct_transport_properties_get_conn_timeout_ms
#define ct_transport_properties_set_conn_timeout ct_transport_properties_set_conn_timeout_ms
#define ct_transport_properties_get_keep_alive_timeout ct_transport_properties_get_keep_alive_timeout_v2
#define ct_transport_properties_set_keep_alive_timeout ct_transport_properties_set_keep_alive_timeout_v2
#endif

#ifdef __cplusplus
}
#endif

#endif
