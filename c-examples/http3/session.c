#include "session.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { PIECE = 65536, UNIDIRECTIONAL = 2 };

static struct session *sessions;

int64_t integer_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name)
{
    int64_t value;
    size_t size = sizeof value;
    return taps_get_property_as(ctx, flow, name, TAPS_TYPE_INTEGER, &value, &size) ? -1 : value;
}

static void text_property(struct taps_flow_operations *ops, const char *name, char text[UUID_SIZE])
{
    size_t size = UUID_SIZE;
    if (taps_get_property(ops->ctx, ops->flow, name, text, &size))
        text[0] = 0;
}

bool is_quic(struct taps_flow_operations *ops)
{
    char transport[UUID_SIZE];
    text_property(ops, "transport", transport);
    return !strcmp(transport, "QUIC");
}

nghttp3_nv header(const char *name, const char *value)
{
    return (nghttp3_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0};
}

static void set_code(struct taps_ctx *ctx, struct taps_flow *flow, uint64_t code)
{
    char json[64];
    snprintf(json, sizeof json, "{\"quic.errorCode\": %" PRIu64 "}", code);
    taps_set_property(ctx, flow, json);
}

static void fail(struct session *session, uint64_t code)
{
    if (!session->flow)
        return;
    set_code(session->ctx, session->flow, code);
    taps_abort(session->ctx, session->flow);
}

void session_close(struct session *session)
{
    if (session->flow)
        taps_close(session->ctx, session->flow);
}

void stream_stop_reading(struct stream *stream, uint64_t code)
{
    set_code(stream->session->ctx, stream->flow, code);
    taps_stop_reading(stream->session->ctx, stream->flow);
}

void stream_cancel(struct stream *stream, uint64_t code)
{
    set_code(stream->session->ctx, stream->flow, code);
    taps_abort(stream->session->ctx, stream->flow);
}

static bool is_request(int64_t id)
{
    return !(id & UNIDIRECTIONAL);
}

static struct stream *find_stream(struct session *session, int64_t id)
{
    struct stream *stream = session->streams;
    while (stream && stream->id != id)
        stream = stream->next;
    return stream;
}

static nghttp3_ssize read_body(nghttp3_conn *http, int64_t id, nghttp3_vec *parts, size_t count,
                               uint32_t *flags, void *session, void *own)
{
    struct stream *stream = own;
    (void)http, (void)id, (void)count, (void)session;

    if (stream->piece_left)
        return NGHTTP3_ERR_WOULDBLOCK;
    if (!stream->piece && !(stream->piece = malloc(PIECE)))
        return NGHTTP3_ERR_CALLBACK_FAILURE;
    stream->piece_left = fread(stream->piece, 1, PIECE, stream->body);
    if (ferror(stream->body))
        return NGHTTP3_ERR_CALLBACK_FAILURE;
    if (feof(stream->body))
        *flags |= NGHTTP3_DATA_FLAG_EOF;
    parts[0] = (nghttp3_vec){stream->piece, stream->piece_left};
    return stream->piece_left > 0;
}

const nghttp3_data_reader body_reader = {read_body};

static int on_body_taken(nghttp3_conn *http, int64_t id, uint64_t length, void *session, void *own)
{
    struct stream *stream = own;
    (void)session;
    stream->piece_left -= length;
    return stream->piece_left ? 0 : nghttp3_conn_resume_stream(http, id);
}

/* Either half of a request may end first. Once ours has, the flow may close itself after the peer's. */
static void end_sending(struct stream *stream)
{
    taps_shutdown(stream->session->ctx, stream->flow);
    taps_set_property(stream->session->ctx, stream->flow, "{\"allowHalfClose\": false}");
}

/* taps_write copies, so nghttp3 may forget the data at once. A request stream then waits for
 * on_all_written, which keeps its queue short. */
static void session_send(struct session *session)
{
    /* Only then does nghttp3 have its control and QPACK streams. */
    while (session->own_streams_up == 3) {
        nghttp3_vec parts[16];
        int64_t id;
        int is_last;
        nghttp3_ssize count = nghttp3_conn_writev_stream(session->http, &id, &is_last, parts, 16);
        if (count < 0)
            fail(session, nghttp3_err_infer_quic_app_error_code((int)count));
        if (count < 0 || id < 0)
            return;

        struct stream *stream = find_stream(session, id);
        bool has_failed = !stream;
        size_t total = 0;
        for (nghttp3_ssize i = 0; i < count && !has_failed; total += parts[i++].len)
            has_failed = taps_write(session->ctx, stream->flow, parts[i].base,
                                    (uint32_t)parts[i].len, NULL, 0);
        if (has_failed) {
            nghttp3_conn_shutdown_stream_write(session->http, id);
            continue;
        }
        nghttp3_conn_add_write_offset(session->http, id, total);
        nghttp3_conn_add_ack_offset(session->http, id, total);
        if (is_last)
            end_sending(stream);
        else if (is_request(id) && total)
            nghttp3_conn_block_stream(session->http, id);
    }
}

static taps_error_code on_all_written(struct taps_flow_operations *ops)
{
    struct stream *stream = ops->userData;
    nghttp3_conn_unblock_stream(stream->session->http, stream->id);
    session_send(stream->session);
    return TAPS_OK;
}

/* The peer has stopped reading, and may still answer. */
static taps_error_code on_soft_error(struct taps_flow_operations *ops)
{
    struct stream *stream = ops->userData;
    if (ops->status == TAPS_ERROR_REMOTE) {
        nghttp3_conn_shutdown_stream_write(stream->session->http, stream->id);
        end_sending(stream);
    }
    return TAPS_OK;
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    struct stream *stream = ops->userData;
    struct session *session = stream->session;
    unsigned char data[PIECE];
    uint32_t length;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);

    if (taps_read(ops->ctx, ops->flow, data, sizeof data, &length, TAPS_OPTARGS, 1))
        return TAPS_OK;
    int is_last = TAPS_OPTARGS[0].value.integer;
    nghttp3_ssize used = nghttp3_conn_read_stream(session->http, stream->id, data, length, is_last);
    if (used < 0)
        fail(session, nghttp3_err_infer_quic_app_error_code((int)used));
    else
        session_send(session);
    return TAPS_OK;
}

static void free_if_unused(struct session *session)
{
    if (session->flow || session->streams)
        return;
    struct session **place = &sessions;
    while (*place != session)
        place = &(*place)->next;
    *place = session->next;
    nghttp3_conn_del(session->http);
    free(session);
}

static taps_error_code on_stream_close(struct taps_flow_operations *ops)
{
    struct stream *stream = ops->userData;
    struct session *session = stream->session;
    int64_t code = integer_property(ops->ctx, ops->flow, "quic.peerErrorCode");

    if (stream->request || (stream->id >= 0 && is_request(stream->id)))
        session->role->on_request_close(stream, ops->status);
    if (stream->id >= 0 &&
        nghttp3_conn_close_stream(session->http, stream->id, code < 0 ? NGHTTP3_H3_NO_ERROR : code) ==
            NGHTTP3_ERR_H3_CLOSED_CRITICAL_STREAM)
        fail(session, NGHTTP3_H3_CLOSED_CRITICAL_STREAM);

    struct stream **place = &session->streams;
    while (*place != stream)
        place = &(*place)->next;
    *place = stream->next;
    if (stream->body)
        fclose(stream->body);
    free(stream->piece);
    free(stream);
    free_if_unused(session);
    return TAPS_OK;
}

/* Headers need our QPACK streams, so a request that comes before those waits for them. */
static void begin_request(struct stream *stream)
{
    struct session *session = stream->session;
    struct taps_flow_operations ops = *taps_get_operations(session->ctx, stream->flow);
    ops.on_readable = session->own_streams_up == 3 ? on_readable : NULL;
    taps_set_operations(session->ctx, stream->flow, &ops);
    taps_set_property(session->ctx, stream->flow, "{\"allowHalfClose\": true}");
    if (ops.on_readable)
        session->role->on_request_open(stream);
}

static taps_error_code on_stream_connected(struct taps_flow_operations *ops)
{
    struct stream *stream = ops->userData;
    struct session *session = stream->session;
    stream->id = integer_property(ops->ctx, ops->flow, "quic.streamId");

    if (stream->request) {
        begin_request(stream);
    } else if (++session->own_streams_up == 3) {
        /* Clones get the IDs of their kind in order, and those are 4 apart. */
        int64_t first = UNIDIRECTIONAL + session->role->is_server;
        if (nghttp3_conn_bind_control_stream(session->http, first) ||
            nghttp3_conn_bind_qpack_streams(session->http, first + 4, first + 8))
            fail(session, NGHTTP3_H3_INTERNAL_ERROR);
        for (struct stream *each = session->streams; each; each = each->next)
            if (each->id >= 0 && is_request(each->id))
                begin_request(each);
    }
    session_send(session);
    return TAPS_OK;
}

static struct stream *add_stream(struct session *session, struct taps_flow *flow, void *request)
{
    struct stream *stream = flow ? malloc(sizeof *stream) : NULL;
    if (!stream) {
        taps_abort(session->ctx, flow);
        return NULL;
    }
    *stream = (struct stream){
        .session = session, .flow = flow, .id = -1, .next = session->streams, .request = request};
    struct taps_flow_operations ops = {.userData = stream,
                                       .on_connected = on_stream_connected,
                                       .on_readable = on_readable,
                                       .on_all_written = on_all_written,
                                       .on_soft_error = on_soft_error,
                                       .on_close = on_stream_close};
    taps_set_operations(session->ctx, flow, &ops);
    return session->streams = stream;
}

struct stream *session_open_request(struct session *session, void *request)
{
    return add_stream(session, taps_clone(session->ctx, session->flow, NULL), request);
}

bool session_take_stream(struct taps_flow_operations *ops)
{
    int64_t id = integer_property(ops->ctx, ops->flow, "quic.streamId");
    char group[UUID_SIZE];
    if (id < 0)
        return false;
    text_property(ops, "groupId", group);

    struct session *session = sessions;
    while (session && strcmp(session->group, group))
        session = session->next;
    if (!session) {
        *ops = (struct taps_flow_operations){.ctx = ops->ctx, .flow = ops->flow};
        taps_abort(ops->ctx, ops->flow);
        return true;
    }
    struct stream *stream = add_stream(session, ops->flow, NULL);
    if (stream && is_request(stream->id = id)) {
        if (!session->role->is_server)
            fail(session, NGHTTP3_H3_STREAM_CREATION_ERROR);
        else
            begin_request(stream);
    }
    return true;
}

static int on_stop_wanted(nghttp3_conn *http, int64_t id, uint64_t code, void *session, void *own)
{
    struct stream *stream = find_stream(session, id);
    (void)http, (void)own;
    if (stream)
        stream_stop_reading(stream, code);
    return 0;
}

static int on_reset_wanted(nghttp3_conn *http, int64_t id, uint64_t code, void *session, void *own)
{
    struct stream *stream = find_stream(session, id);
    (void)http, (void)own;
    if (stream)
        stream_cancel(stream, code);
    return 0;
}

static int on_request_begun(nghttp3_conn *http, int64_t id, void *session, void *own)
{
    (void)own;
    return nghttp3_conn_set_stream_user_data(http, id, find_stream(session, id));
}

static taps_error_code on_connection_close(struct taps_flow_operations *ops)
{
    struct session *session = ops->userData;
    int64_t code = integer_property(ops->ctx, ops->flow, "quic.peerErrorCode");
    if (code > NGHTTP3_H3_NO_ERROR)
        fprintf(stderr, "the peer closed the connection with code %#" PRIx64 "\n", code);
    session->flow = NULL;
    free_if_unused(session);
    return TAPS_OK;
}

struct session *session_start(struct taps_flow_operations *ops, const struct role *role)
{
    struct session *session = calloc(1, sizeof *session);
    nghttp3_callbacks callbacks = role->callbacks;
    nghttp3_settings settings;

    callbacks.acked_stream_data = on_body_taken;
    callbacks.begin_headers = on_request_begun;
    callbacks.stop_sending = on_stop_wanted;
    callbacks.reset_stream = on_reset_wanted;
    nghttp3_settings_default(&settings);
    if (!session ||
        (role->is_server ? nghttp3_conn_server_new(&session->http, &callbacks, &settings, NULL, session)
                         : nghttp3_conn_client_new(&session->http, &callbacks, &settings, NULL, session))) {
        free(session);
        taps_abort(ops->ctx, ops->flow);
        return NULL;
    }
    session->ctx = ops->ctx;
    session->flow = ops->flow;
    session->role = role;
    session->next = sessions;
    sessions = session;
    text_property(ops, "groupId", session->group);

    struct taps_flow_operations own = {.userData = session, .on_close = on_connection_close};
    taps_set_operations(session->ctx, session->flow, &own);
    set_code(session->ctx, session->flow, NGHTTP3_H3_NO_ERROR);
    const char *one_way = "{\"direction\": \"unidirectional send\", \"connPriority\": 0}";
    for (int i = 0; i < 3; i++)
        if (!add_stream(session, taps_clone(session->ctx, session->flow, one_way), NULL))
            fail(session, NGHTTP3_H3_INTERNAL_ERROR);
    return session;
}
