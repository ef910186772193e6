/* What an HTTP/3 client and server share: nghttp3 on the flows of one QUIC connection. */
#ifndef SESSION_H
#define SESSION_H

#include <nghttp3/nghttp3.h>
#include <stdbool.h>
#include <stdio.h>
#include <taps.h>

/* One flow races, and one listener serves, HTTP/3 on QUIC and HTTP/1.1 on TLS. */
#define HTTP_PROPERTIES \
    "{\"quic.streamMode\": \"explicit\", \"quic.alpn\": \"h3\", \"alpn\": \"http/1.1\"}"

/* The userData of a stream's flow, and nghttp3's for the stream. */
struct stream {
    struct session *session;
    struct taps_flow *flow;
    int64_t id; /* -1 until the peer allows the stream */
    struct stream *next;
    void *request;      /* the program's own */
    FILE *body;         /* what this end sends after its header */
    uint8_t *piece;     /* the part of that which nghttp3 has, */
    size_t piece_left;  /* and how much of it is not yet written */
};

/* What a client or a server does with request streams. */
struct role {
    bool is_server;
    nghttp3_callbacks callbacks;
    void (*on_request_open)(struct stream *stream);
    void (*on_request_close)(struct stream *stream, taps_error_code status);
};

enum { UUID_SIZE = 37 };

struct session {
    struct taps_ctx *ctx;
    struct taps_flow *flow; /* stands for the connection; NULL once that has closed */
    char group[UUID_SIZE];
    const struct role *role;
    nghttp3_conn *http;
    struct stream *streams;
    int own_streams_up; /* of the control stream and the two for QPACK */
    struct session *next;
};

/* Takes over a flow that has just connected over QUIC. */
struct session *session_start(struct taps_flow_operations *ops, const struct role *role);

/* Takes over a flow if it is a stream that the peer has opened. Returns whether it was. */
bool session_take_stream(struct taps_flow_operations *ops);

/* Opens a stream for a request. on_request_open follows when the peer allows it. */
struct stream *session_open_request(struct session *session, void *request);

void session_close(struct session *session);

/* Tells the peer, with `code`, that this end reads no more of the stream. */
void stream_stop_reading(struct stream *stream, uint64_t code);

/* Resets both halves of the stream. */
void stream_cancel(struct stream *stream, uint64_t code);

/* For nghttp3_conn_submit_request and _response: sends the stream's `body`. */
extern const nghttp3_data_reader body_reader;

nghttp3_nv header(const char *name, const char *value);

/* -1 if the flow has no value for it. */
int64_t integer_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name);

bool is_quic(struct taps_flow_operations *ops);

#endif
