/* Serves the files of the present folder over HTTP/3 and HTTP/1.1, from one listener.
 *   http3_server PORT IDENTITY.pem */
#include "session.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct request {
    char method[8], path[256];
    FILE *body;      /* these three are for HTTP/1.1 */
    char head[4096];
    size_t head_length;
};

/* Returns the status, and for 200 the file. Only plain names in this folder are served. */
static const char *look_up(const struct request *request, FILE **file, char length[24])
{
    const char *name = request->path + 1;
    struct stat facts;

    strcpy(length, "0");
    if (strcmp(request->method, "GET"))
        return "405";
    if (request->path[0] != '/' || name[0] == '.' || strchr(name, '/'))
        return "404";
    int fd = open(name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    if (fd < 0)
        return "404";
    if (fstat(fd, &facts) || !S_ISREG(facts.st_mode) || !(*file = fdopen(fd, "rb")))
        return close(fd), "404";
    snprintf(length, 24, "%jd", (intmax_t)facts.st_size);
    return "200";
}

/* HTTP/3 */

static int on_header(nghttp3_conn *http, int64_t id, int32_t token, nghttp3_rcbuf *name,
                     nghttp3_rcbuf *value, uint8_t flags, void *session, void *own)
{
    struct request *request = ((struct stream *)own)->request;
    const char *text = (const char *)nghttp3_rcbuf_get_buf(value).base;
    (void)http, (void)id, (void)name, (void)flags, (void)session;

    if (token == NGHTTP3_QPACK_TOKEN__METHOD)
        snprintf(request->method, sizeof request->method, "%s", text);
    if (token == NGHTTP3_QPACK_TOKEN__PATH && strlen(text) < sizeof request->path)
        strcpy(request->path, text);
    return 0;
}

static int on_headers_end(nghttp3_conn *http, int64_t id, int is_last, void *session, void *own)
{
    struct stream *stream = own;
    struct request *request = stream->request;
    char length[24];
    const char *status = look_up(request, &stream->body, length);
    nghttp3_nv headers[] = {header(":status", status), header("content-length", length)};
    (void)session;

    /* The answer needs nothing of an upload (RFC 9114 section 4.1). */
    if (!is_last && strcmp(request->method, "GET"))
        stream_stop_reading(stream, NGHTTP3_H3_NO_ERROR);
    return nghttp3_conn_submit_response(http, id, headers, 2, stream->body ? &body_reader : NULL);
}

static void on_request_open(struct stream *stream)
{
    nghttp3_conn_set_max_client_streams_bidi(stream->session->http, UINT64_C(1) << 60);
    if (!(stream->request = calloc(1, sizeof(struct request))))
        stream_cancel(stream, NGHTTP3_H3_REQUEST_REJECTED);
}

static void on_request_close(struct stream *stream, taps_error_code status)
{
    int64_t code = integer_property(stream->session->ctx, stream->flow, "quic.peerErrorCode");
    if (status && code == NGHTTP3_H3_REQUEST_CANCELLED) {
        printf("stream %" PRId64 " was cancelled\n", stream->id);
        fflush(stdout);
    }
    free(stream->request);
}

static const struct role server = {
    .is_server = true,
    .callbacks = {.recv_header = on_header, .end_headers = on_headers_end},
    .on_request_open = on_request_open,
    .on_request_close = on_request_close};

/* HTTP/1.1, with one request on each connection. */

static taps_error_code on_http1_writable(struct taps_flow_operations *ops)
{
    struct request *request = ops->userData;
    unsigned char data[65536];
    size_t length = request->body ? fread(data, 1, sizeof data, request->body) : 0;

    if (length)
        taps_write(ops->ctx, ops->flow, data, (uint32_t)length, NULL, 0);
    else if (request->body && ferror(request->body))
        taps_abort(ops->ctx, ops->flow);
    else
        taps_close(ops->ctx, ops->flow);
    return TAPS_OK;
}

static taps_error_code on_http1_readable(struct taps_flow_operations *ops)
{
    struct request *request = ops->userData;
    uint32_t length, room = (uint32_t)(sizeof request->head - 1 - request->head_length);
    char size[24], answer[128];

    taps_read(ops->ctx, ops->flow, (unsigned char *)request->head + request->head_length, room,
              &length, NULL, 0);
    request->head_length += length;
    if (!strstr(request->head, "\r\n\r\n"))
        return room ? TAPS_OK : taps_abort(ops->ctx, ops->flow);

    sscanf(request->head, "%7s %255s", request->method, request->path);
    const char *status = look_up(request, &request->body, size);
    length = (uint32_t)snprintf(answer, sizeof answer,
                                "HTTP/1.1 %s \r\nContent-Length: %s\r\nConnection: close\r\n\r\n",
                                status, size);
    ops->on_readable = NULL;
    ops->on_writable = on_http1_writable;
    return taps_write(ops->ctx, ops->flow, (unsigned char *)answer, length, NULL, 0);
}

static taps_error_code on_http1_close(struct taps_flow_operations *ops)
{
    struct request *request = ops->userData;
    if (request->body)
        fclose(request->body);
    free(request);
    return TAPS_OK;
}

/* For each TLS connection, each QUIC connection, and each stream of one. */
static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    if (session_take_stream(ops))
        return TAPS_OK;
    if (is_quic(ops)) {
        session_start(ops, &server);
    } else if ((ops->userData = calloc(1, sizeof(struct request)))) {
        ops->on_readable = on_http1_readable;
        ops->on_close = on_http1_close;
        taps_set_property(ops->ctx, ops->flow, "{\"idleTimeout\": \"30s\"}");
    } else {
        taps_abort(ops->ctx, ops->flow);
    }
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return fprintf(stderr, "usage: %s PORT IDENTITY.pem\n", argv[0]), 2;

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected};
    bool has_failed = taps_set_property(ctx, listener, HTTP_PROPERTIES) ||
                      taps_secure_identity(ctx, listener, argv[2], TAPS_CERT_KEY_PEM) ||
                      taps_set_operations(ctx, listener, &ops) ||
                      taps_accept(ctx, listener, (uint16_t)atoi(argv[1]), NULL, 0) ||
                      taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (has_failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return has_failed;
}
