/*
 * The API of the NEAT library, on libtaps. Link with taps-neat.
 * SPDX-License-Identifier: MIT
 *
 * The manual's page "NEAT programs" lists what differs, and the native call for each of these.
 */
#ifndef NEAT_H
#define NEAT_H

/* Programs count on all that these three bring in. */
#include <netinet/in.h>
#include <sys/types.h>
#include <uv.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Marks what the library exports. */
#ifdef SWIG
#define NEAT_EXTERN
#else
#define NEAT_EXTERN __attribute__((__visibility__("default")))
#endif

/** A loop and its flows. */
struct neat_ctx;
/** A connection or a listener. */
struct neat_flow;
struct neat_flow_operations;

/* Results */

/** NEAT_OK, or one of the errors below. The log names the cause. */
typedef uint64_t neat_error_code;
#define NEAT_ERROR_OK (0)
#define NEAT_OK NEAT_ERROR_OK
#define NEAT_ERROR_WOULD_BLOCK (1)
#define NEAT_ERROR_BAD_ARGUMENT (2)
#define NEAT_ERROR_IO (3)
#define NEAT_ERROR_DNS (4)
#define NEAT_ERROR_INTERNAL (5)
#define NEAT_ERROR_SECURITY (6)
#define NEAT_ERROR_UNABLE (7)
#define NEAT_ERROR_MESSAGE_TOO_BIG (8)
#define NEAT_ERROR_REMOTE (9)
#define NEAT_ERROR_OUT_OF_MEMORY (10)

/* The loop */

/** As libuv's modes of the same names. */
typedef enum { NEAT_RUN_DEFAULT = 0, NEAT_RUN_ONCE, NEAT_RUN_NOWAIT } neat_run_mode;

/** Makes a context; NULL on failure. */
NEAT_EXTERN struct neat_ctx *neat_init_ctx(void);
/** Closes all flows, waits until their data is delivered, and frees the context. NULL is ignored. */
NEAT_EXTERN void neat_free_ctx(struct neat_ctx *ctx);
/** Runs the loop. With NEAT_RUN_DEFAULT, only neat_stop_event_loop ends it. */
NEAT_EXTERN neat_error_code neat_start_event_loop(struct neat_ctx *ctx, neat_run_mode run_mode);
/** Makes the loop return. Safe from a signal handler and from any thread. NULL is ignored. */
NEAT_EXTERN void neat_stop_event_loop(struct neat_ctx *ctx);
/** The libuv loop that neat_start_event_loop runs, for handles of your own. */
NEAT_EXTERN uv_loop_t *neat_get_event_loop(struct neat_ctx *ctx);
/** A descriptor for another loop to poll. */
NEAT_EXTERN int neat_get_backend_fd(struct neat_ctx *ctx);
/** How long that loop may sleep: 0 to 1000 ms. */
NEAT_EXTERN int neat_get_backend_timeout(struct neat_ctx *ctx);

/* The log, which is process-wide */

#define NEAT_LOG_OFF (0)
#define NEAT_LOG_ERROR (1)
#define NEAT_LOG_WARNING (2)
#define NEAT_LOG_INFO (3)
#define NEAT_LOG_DEBUG (4)

/** Sets the level; at first it is NEAT_LOG_WARNING. */
NEAT_EXTERN void neat_log_level(struct neat_ctx *ctx, uint8_t level);
/** Writes the log to a new file, or with NULL to standard error. Returns 0, or 1 on failure. */
NEAT_EXTERN uint8_t neat_log_file(struct neat_ctx *ctx, const char *file_name);

/* Callbacks */

/** The transports, for `transport_protocol` and NEAT_TAG_TRANSPORT_STACK. */
typedef enum {
    NEAT_STACK_UDP = 1,
    NEAT_STACK_UDPLITE,
    NEAT_STACK_TCP,
    NEAT_STACK_MPTCP,
    NEAT_STACK_SCTP,
    NEAT_STACK_SCTP_UDP,
    NEAT_STACK_WEBRTC
} neat_protocol_stack_type;

/** In the 16 bits of `stream_id`, this reads as 65535. */
#define NEAT_INVALID_STREAM (-1)

/** Most callbacks. The result is ignored. */
typedef neat_error_code (*neat_flow_operations_fx)(struct neat_flow_operations *ops);
/** Send at most `rate` bits per second; `ecn` is 1 if ECN marks showed the congestion. */
typedef void (*neat_cb_flow_slowdown_t)(struct neat_flow_operations *ops, int ecn, uint32_t rate);
/** Try `new_rate` bits per second. */
typedef void (*neat_cb_flow_rate_hint_t)(struct neat_flow_operations *ops, uint32_t new_rate);
/** The write with this NEAT_TAG_CONTEXT was not sent. */
typedef void (*neat_cb_send_failure_t)(struct neat_flow_operations *ops, int context,
                                       const unsigned char *unsent);

/** A callback gets the flow's own copy, and may edit it in place. */
struct neat_flow_operations {
    /** Yours, as is userData. An accepted flow starts with its listener's. */
    uint32_t preconnection_id, rendezvous_id, connection_id, parent_id, clone_id;
    void *userData;

    /** In on_error, the failure. */
    neat_error_code status;
    /** In on_readable of an SCTP flow, the stream; otherwise NEAT_INVALID_STREAM. */
    uint16_t stream_id;
    /** A NEAT_STACK_ value, from on_connected on. */
    int transport_protocol;

    /** The flow is established, or was accepted. */
    neat_flow_operations_fx on_connected;
    /** The flow failed. It stays until neat_close or neat_free_ctx. */
    neat_flow_operations_fx on_error;
    /** Repeats while there is data. Only while it is set is the peer's close noticed. */
    neat_flow_operations_fx on_readable;
    /** Repeats while nothing is queued. */
    neat_flow_operations_fx on_writable;
    /** Follows on_writable, or the emptying of the queue, if something was written. */
    neat_flow_operations_fx on_all_written;
    /** The host's network, or the flow's path, has changed. */
    neat_flow_operations_fx on_network_status_changed;
    /** The peer reset the flow; on_error follows. */
    neat_flow_operations_fx on_aborted;
    /** The timeout of neat_change_timeout or set_initiate_timer passed. */
    neat_flow_operations_fx on_timeout;
    /** A flow that had connected has ended. It is freed soon after. */
    neat_flow_operations_fx on_close;
    /** For WebRTC, which is unavailable. */
    neat_flow_operations_fx on_parameters;
    neat_cb_send_failure_t on_send_failure;
    neat_cb_flow_slowdown_t on_slowdown;
    neat_cb_flow_rate_hint_t on_rate_hint;
    /** For WebRTC. */
    char *label;

    /** The library sets these. */
    struct neat_ctx *ctx;
    struct neat_flow *flow;
};

/** Copies `ops` into the flow's own, apart from `transport_protocol`, `ctx` and `flow`. */
NEAT_EXTERN neat_error_code neat_set_operations(struct neat_ctx *ctx, struct neat_flow *flow,
                                                struct neat_flow_operations *ops);
/** Sets userData, for language bindings. */
NEAT_EXTERN void set_ops_user_data(struct neat_flow_operations *ops, unsigned char *data);
/** Returns userData. */
NEAT_EXTERN unsigned char *get_ops_user_data(struct neat_flow_operations *ops);

/* Optional arguments. One that a call does not know, or that has the wrong type, is ignored. */

typedef enum neat_tlv_type { NEAT_TYPE_INTEGER = 0, NEAT_TYPE_FLOAT, NEAT_TYPE_STRING } neat_tlv_type;

typedef enum neat_tlv_tag {
    NEAT_TAG_STREAM_ID = 0,
    NEAT_TAG_STREAM_COUNT,
    NEAT_TAG_LOCAL_NAME,
    NEAT_TAG_LOCAL_ADDRESS,
    NEAT_TAG_SERVICE_NAME,
    NEAT_TAG_CONTEXT,
    NEAT_TAG_PARTIAL_RELIABILITY_METHOD,
    NEAT_TAG_PARTIAL_RELIABILITY_VALUE,
    NEAT_TAG_PARTIAL_MESSAGE_RECEIVED,
    NEAT_TAG_PARTIAL_SEQNUM,
    NEAT_TAG_UNORDERED,
    NEAT_TAG_UNORDERED_SEQNUM,
    NEAT_TAG_DESTINATION_IP_ADDRESS,
    NEAT_TAG_PRIORITY,
    NEAT_TAG_FLOW_GROUP,
    NEAT_TAG_CC_ALGORITHM,
    NEAT_TAG_TRANSPORT_STACK,
    NEAT_TAG_CHANNEL_NAME,
    NEAT_TAG_LAST
} neat_tlv_tag;

struct neat_tlv {
    neat_tlv_tag tag;
    neat_tlv_type type;
    union {
        int integer;
        char *string;
        float real;
    } value;
};

/** The array and its count, to pass to a call. */
#define NEAT_OPTARGS neat_optargs_
#define NEAT_OPTARGS_COUNT neat_optargs_count_
/** Room for every tag. */
#define NEAT_OPTARGS_MAX (NEAT_TAG_LAST)

/* These are whole statements: a program may leave out the semicolon. */

/** Declares an array for `max` arguments. */
#define NEAT_OPTARGS_DECLARE(max)                                                                  \
    struct neat_tlv neat_optargs_room_[max];                                                       \
    __attribute__((__unused__)) struct neat_tlv *NEAT_OPTARGS = neat_optargs_room_;                \
    __attribute__((__unused__)) unsigned int NEAT_OPTARGS_COUNT = 0;
/** Empties the array. */
#define NEAT_OPTARGS_INIT() NEAT_OPTARGS_COUNT = 0;
#define NEAT_OPTARGS_RESET NEAT_OPTARGS_INIT
/** Add an argument. Adding to a full array aborts the program. */
#define NEAT_OPTARG_INT(tag, value) NEAT_OPTARG_(tag, NEAT_TYPE_INTEGER, integer, value)
#define NEAT_OPTARG_FLOAT(tag, value) NEAT_OPTARG_(tag, NEAT_TYPE_FLOAT, real, (float)(value))
#define NEAT_OPTARG_STRING(tag, value) NEAT_OPTARG_(tag, NEAT_TYPE_STRING, string, (char *)(value))
#define NEAT_OPTARG_(tag_, type_, member_, value_)                                                 \
    do {                                                                                           \
        if (NEAT_OPTARGS_COUNT >= sizeof neat_optargs_room_ / sizeof(struct neat_tlv))             \
            __builtin_abort();                                                                     \
        NEAT_OPTARGS[NEAT_OPTARGS_COUNT].tag = (tag_);                                             \
        NEAT_OPTARGS[NEAT_OPTARGS_COUNT].type = (type_);                                           \
        NEAT_OPTARGS[NEAT_OPTARGS_COUNT++].value.member_ = (value_);                               \
    } while (0);

/* Flows */

/** Makes a flow; NULL on failure. */
NEAT_EXTERN struct neat_flow *neat_new_flow(struct neat_ctx *ctx);
/** Merges a JSON object into the flow's properties, key by key. */
NEAT_EXTERN neat_error_code neat_set_property(struct neat_ctx *ctx, struct neat_flow *flow,
                                              const char *properties);
/**
 * Reads a string, or an integer or boolean as 64 bits, into the `*size` bytes at `ptr`. `*size` becomes
 * the length without the NUL, or with NEAT_ERROR_MESSAGE_TOO_BIG the room that is needed.
 */
NEAT_EXTERN neat_error_code neat_get_property(struct neat_ctx *ctx, struct neat_flow *flow,
                                              const char *name, void *ptr, size_t *size);

#define NEAT_CERT_NONE 0
#define NEAT_CERT_PEM 1
#define NEAT_KEY_PEM 2
#define NEAT_CERT_KEY_PEM 3

/** Names a PEM file for a listener that has "security". It need not exist until a client comes. */
NEAT_EXTERN neat_error_code neat_secure_identity(struct neat_ctx *ctx, struct neat_flow *flow,
                                                 const char *filename, int pemType);
/** Connects to a host, or one of a comma-separated list. Tags: PRIORITY, FLOW_GROUP, CC_ALGORITHM. */
NEAT_EXTERN neat_error_code neat_open(struct neat_ctx *ctx, struct neat_flow *flow, const char *name,
                                      uint16_t port, struct neat_tlv optional[], unsigned int opt_count);
/** Listens. If no transport can be bound, on_error follows. Tag: LOCAL_NAME. */
NEAT_EXTERN neat_error_code neat_accept(struct neat_ctx *ctx, struct neat_flow *flow, uint16_t port,
                                        struct neat_tlv optional[], unsigned int opt_count);
/** Reads up to `amt` bytes, from at most one message. Tag: TRANSPORT_STACK. */
NEAT_EXTERN neat_error_code neat_read(struct neat_ctx *ctx, struct neat_flow *flow, unsigned char *buffer,
                                      uint32_t amt, uint32_t *actualAmt, struct neat_tlv optional[],
                                      unsigned int opt_count);
/** Copies and sends all. Tags: CONTEXT, and on SCTP STREAM_ID, UNORDERED and PARTIAL_RELIABILITY_*. */
NEAT_EXTERN neat_error_code neat_write(struct neat_ctx *ctx, struct neat_flow *flow,
                                       const unsigned char *buffer, uint32_t amt,
                                       struct neat_tlv optional[], unsigned int opt_count);
/** Ends sending, after what is queued. */
NEAT_EXTERN neat_error_code neat_shutdown(struct neat_ctx *ctx, struct neat_flow *flow);
/** Closes, and calls on_close at once if the flow had connected. What is queued is still delivered. */
NEAT_EXTERN neat_error_code neat_close(struct neat_ctx *ctx, struct neat_flow *flow);
/** Like neat_close, but drops what is queued and resets the peer. */
NEAT_EXTERN neat_error_code neat_abort(struct neat_ctx *ctx, struct neat_flow *flow);

/* Options */

/** Has on_timeout fire when data goes unacknowledged for this long. */
NEAT_EXTERN neat_error_code neat_change_timeout(struct neat_ctx *ctx, struct neat_flow *flow,
                                                unsigned int seconds);
/** Calls `ops->on_timeout` once with `ops` itself, unless a candidate has connected or failed within `seconds`. */
NEAT_EXTERN void set_initiate_timer(struct neat_ctx *ctx, struct neat_flow *flow, struct neat_flow_operations *ops,
                                    float seconds);
/** Chooses among the addresses of an SCTP peer. */
NEAT_EXTERN neat_error_code neat_set_primary_dest(struct neat_ctx *ctx, struct neat_flow *flow,
                                                  const char *name);
/** For UDP-Lite: the bytes to cover, with the 8 of the header; 0 means all. UDP always covers all. */
NEAT_EXTERN neat_error_code neat_set_checksum_coverage(struct neat_ctx *ctx, struct neat_flow *flow,
                                                       unsigned int send_coverage,
                                                       unsigned int receive_coverage);
/** Sets the DSCP to the low six bits of `qos`. */
NEAT_EXTERN neat_error_code neat_set_qos(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t qos);
/** What neat_set_qos was given; -1 for no flow. */
NEAT_EXTERN int neat_get_qos(struct neat_ctx *ctx, struct neat_flow *flow);
/** Sets the ECN bits of datagrams to the low two bits of `ecn`. Call it as neat_set_ecn. */
NEAT_EXTERN neat_error_code neat_set_ecn_v2(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t ecn);
/** The symbol for binaries from version 0.1. It refuses a value above 2. */
NEAT_EXTERN neat_error_code neat_set_ecn(struct neat_ctx *ctx, struct neat_flow *flow, uint8_t ecn);
#ifndef NEAT_RELEASED_SYMBOLS_
#define neat_set_ecn neat_set_ecn_v2
#endif
/** Limits the unsent bytes that the kernel holds for a TCP flow. */
NEAT_EXTERN neat_error_code neat_set_low_watermark(struct neat_ctx *ctx, struct neat_flow *flow,
                                                   uint32_t watermark);
/** For WebRTC: it gives NEAT_ERROR_UNABLE. */
NEAT_EXTERN neat_error_code neat_send_remote_parameters(struct neat_ctx *ctx, struct neat_flow *flow,
                                                        char *params);

/* Reports */

/** Sets `*neat_stats` to JSON with the figures of each flow. Release it with free(). */
NEAT_EXTERN neat_error_code neat_get_stats(struct neat_ctx *ctx, char **neat_stats);
/** Reads the name of a connected flow's transport. `*size` changes only if it is too small, to the room needed. */
NEAT_EXTERN neat_error_code neat_get_stack(struct neat_flow *flow, void *ptr, size_t *size);
/** Reads the sizes of the buffers of neat_get_socket_fd's socket; 0 if there is none. */
NEAT_EXTERN void neat_get_max_buffer_sizes(struct neat_flow *flow, int *send, int *recv);
/** The flow's kernel socket, or -1. Use it for options only. */
NEAT_EXTERN int neat_get_socket_fd(struct neat_flow *flow);
/** Sets `*addrs` to the local or the peer's addresses, packed end to end. Returns their count, or -1. */
NEAT_EXTERN int neat_getlpaddrs(struct neat_ctx *ctx, struct neat_flow *flow, struct sockaddr **addrs,
                                const int local);
/** Releases them, as free() does. */
NEAT_EXTERN void neat_freelpaddrs(struct sockaddr *addrs);

#ifdef __cplusplus
}
#endif

#endif
