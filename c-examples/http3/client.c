/* Fetches paths all at once into the present folder, over HTTP/3, or over HTTP/1.1 where QUIC does
 * not get through.   http3_client [-u FILE] [-m BYTES] HOST PORT PATH...
 *
 * -u posts a file to each path, and -m cancels a download that grows past a size. Both need HTTP/3. */
#define _GNU_SOURCE
#include "session.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct request {
    const char *path;
    FILE *output;
    int status;
    uint64_t received, expected;
    bool is_complete;
    char head[4096]; /* HTTP/1.1: the start of the answer, until the blank line has come */
    size_t head_length;
};

static const char *upload;
static char authority[300];
static uint64_t largest = UINT64_MAX;
static struct request *requests;
static int count, unfinished, completed;

static bool save(struct request *request, const void *data, size_t length)
{
    request->received += length;
    return fwrite(data, 1, length, request->output) == length;
}

static void report(struct request *request, const char *version, int64_t code)
{
    bool is_saved = fclose(request->output) == 0 && request->is_complete;
    printf("%s %d %s %s", version, request->status, request->path, is_saved ? "whole" : "cut");
    if (code >= 0)
        printf(" code %#" PRIx64, code);
    putchar('\n');
    completed += is_saved;
    unfinished--;
}

/* HTTP/3 */

static int on_header(nghttp3_conn *http, int64_t id, int32_t token, nghttp3_rcbuf *name,
                     nghttp3_rcbuf *value, uint8_t flags, void *session, void *own)
{
    struct request *request = ((struct stream *)own)->request;
    (void)http, (void)id, (void)name, (void)flags, (void)session;
    if (token == NGHTTP3_QPACK_TOKEN__STATUS)
        request->status = atoi((const char *)nghttp3_rcbuf_get_buf(value).base);
    return 0;
}

static int on_data(nghttp3_conn *http, int64_t id, const uint8_t *data, size_t length, void *session,
                   void *own)
{
    struct request *request = ((struct stream *)own)->request;
    (void)http, (void)id, (void)session;
    if (!save(request, data, length) || request->received > largest)
        stream_cancel(own, NGHTTP3_H3_REQUEST_CANCELLED);
    return 0;
}

static int on_answered(nghttp3_conn *http, int64_t id, void *session, void *own)
{
    struct stream *stream = own;
    (void)http, (void)id, (void)session;
    ((struct request *)stream->request)->is_complete = true;
    return 0;
}

static void on_request_open(struct stream *stream)
{
    struct request *request = stream->request;
    nghttp3_nv headers[] = {header(":method", upload ? "POST" : "GET"), header(":scheme", "https"),
                            header(":authority", authority), header(":path", request->path)};
    if (upload && !(stream->body = fopen(upload, "rb")))
        perror(upload);
    if ((upload && !stream->body) ||
        nghttp3_conn_submit_request(stream->session->http, stream->id, headers, 4,
                                    upload ? &body_reader : NULL, stream))
        stream_cancel(stream, NGHTTP3_H3_INTERNAL_ERROR);
}

static void on_request_close(struct stream *stream, taps_error_code status)
{
    struct session *session = stream->session;
    struct request *request = stream->request;
    if (!request)
        return;
    if (status && !request->is_complete)
        fprintf(stderr, "%s: %s\n", request->path, taps_last_error(session->ctx));
    report(request, "HTTP/3", integer_property(session->ctx, stream->flow, "quic.peerErrorCode"));
    if (!unfinished)
        session_close(session);
}

static const struct role client = {
    .callbacks = {.recv_header = on_header, .recv_data = on_data, .end_stream = on_answered},
    .on_request_open = on_request_open,
    .on_request_close = on_request_close};

/* HTTP/1.1, with a connection for each request. An answer must state its length. */

static taps_error_code on_http1_readable(struct taps_flow_operations *ops)
{
    struct request *request = ops->userData;
    unsigned char data[65536];
    uint32_t length;
    bool is_good = true;

    if (request->status) {
        if (taps_read(ops->ctx, ops->flow, data, sizeof data, &length, NULL, 0) == TAPS_OK)
            is_good = save(request, data, length);
    } else {
        char *head = request->head;
        uint32_t room = (uint32_t)(sizeof request->head - 1 - request->head_length);
        taps_read(ops->ctx, ops->flow, (unsigned char *)head + request->head_length, room, &length, NULL, 0);
        request->head_length += length;
        char *end = strstr(head, "\r\n\r\n"), *field = strcasestr(head, "\r\ncontent-length:");
        if (!end && room)
            return TAPS_OK;
        is_good = end && field && field < end && sscanf(head, "HTTP/1.%*c %d", &request->status) == 1 &&
                  save(request, end + 4, (size_t)(head + request->head_length - (end + 4)));
        request->expected = is_good ? strtoull(strchr(field, ':') + 1, NULL, 10) : 0;
    }
    if (!is_good)
        taps_abort(ops->ctx, ops->flow);
    else if ((request->is_complete = request->received == request->expected))
        taps_close(ops->ctx, ops->flow);
    return TAPS_OK;
}

static taps_error_code on_http1_close(struct taps_flow_operations *ops)
{
    report(ops->userData, "HTTP/1.1", -1);
    return TAPS_OK;
}

static void request_over_http1(struct taps_ctx *ctx, struct taps_flow *flow, struct request *request)
{
    struct taps_flow_operations ops = {
        .userData = request, .on_readable = on_http1_readable, .on_close = on_http1_close};
    char *text;
    int length = asprintf(&text, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n",
                          request->path, authority);
    if (length < 0 || upload || taps_set_operations(ctx, flow, &ops) ||
        taps_write(ctx, flow, (unsigned char *)text, (uint32_t)length, NULL, 0))
        taps_abort(ctx, flow);
    if (length >= 0)
        free(text);
}

/* This is called again for each stream that the server opens. */
static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    if (session_take_stream(ops))
        return TAPS_OK;
    if (is_quic(ops)) {
        struct session *session = session_start(ops, &client);
        for (int i = 0; session && i < count; i++)
            if (!session_open_request(session, &requests[i]))
                session_close(session);
        return TAPS_OK;
    }
    for (int i = 0; i < count; i++)
        request_over_http1(ops->ctx, i ? taps_clone(ops->ctx, ops->flow, NULL) : ops->flow, &requests[i]);
    return TAPS_OK;
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    for (int option; (option = getopt(argc, argv, "u:m:")) != -1;) {
        if (option == 'u')
            upload = optarg;
        else if (option == 'm')
            largest = strtoull(optarg, NULL, 10);
        else
            return 2;
    }
    if ((unfinished = count = argc - optind - 2) < 1)
        return fprintf(stderr, "usage: %s [-u FILE] [-m BYTES] HOST PORT PATH...\n", argv[0]), 2;
    const char *host = argv[optind], *port = argv[optind + 1];
    snprintf(authority, sizeof authority, strchr(host, ':') ? "[%s]:%s" : "%s:%s", host, port);

    if (!(requests = calloc((size_t)count, sizeof *requests)))
        return 1;
    for (int i = 0; i < count; i++) {
        const char *path = requests[i].path = argv[optind + 2 + i];
        const char *name = *basename(path) ? basename(path) : "index.html";
        if (!(requests[i].output = fopen(name, "wb")))
            return perror(name), 1;
    }

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected, .on_error = on_error};
    if (taps_set_property(ctx, flow, HTTP_PROPERTIES) || taps_set_operations(ctx, flow, &ops) ||
        taps_open(ctx, flow, host, (uint16_t)atoi(port), NULL, 0) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    free(requests);
    return completed != count;
}
