/* The benchmarks' work on libuv, with a shared buffer and uv_try_write, so a message allocates nothing. */
#include "bench.h"

#include <uv.h>

enum { FRAME = 4 + MESSAGE, QUEUED_DATAGRAMS = 60 };

struct connection {
    uv_tcp_t tcp;
    uv_connect_t request;
    uv_shutdown_t ending;
};

static struct sockaddr_in address;
static bool is_framed, gathers, reconnects, waits;
static int answered;

/* libuv reads a datagram into each 64 KiB, and up to 20 with one recvmmsg. */
static void lend(uv_handle_t *handle, size_t wanted, uv_buf_t *lent)
{
    static char shared[20 * BUFFER];

    (void)wanted;
    *lent = uv_buf_init(shared, handle->type == UV_UDP ? sizeof shared : BUFFER);
}

static void release(uv_handle_t *handle)
{
    free(handle);
}

static bool put(uv_stream_t *stream, void *bytes, size_t length)
{
    uv_buf_t piece = uv_buf_init(bytes, (unsigned)length);

    return uv_try_write(stream, &piece, 1) == (int)length;
}

/* A frame is one write, and loopback does not split it. */
static void echo(uv_stream_t *stream, ssize_t length, const uv_buf_t *input)
{
    bool is_open = length >= 0;

    for (size_t at = 0, size; is_open && at < (size_t)length; at += size) {
        size = is_framed ? 4u + ntohl(*(uint32_t *)(input->base + at)) : (size_t)length;
        is_open = at + size <= (size_t)length && (gathers || put(stream, input->base + at, size));
    }
    if (is_open && gathers && length)
        is_open = put(stream, input->base, (size_t)length);
    if (!is_open)
        uv_close((uv_handle_t *)stream, release);
}

static void on_connection(uv_stream_t *listener, int status)
{
    uv_tcp_t *tcp = malloc(sizeof *tcp);

    MUST(!status && tcp && !uv_tcp_init(listener->loop, tcp));
    MUST(!uv_accept(listener, (uv_stream_t *)tcp) && !uv_read_start((uv_stream_t *)tcp, lend, echo));
}

static void dial(void);

/* `data` counts the bytes that are owed. */
static void ask(uv_stream_t *stream)
{
    for (int i = 0; i < (is_framed && !gathers ? BURST : 1); i++)
        MUST(put(stream, buffer, gathers ? BURST * FRAME : is_framed ? FRAME : MESSAGE));
    stream->data = (void *)(intptr_t)(is_framed ? BURST * FRAME : MESSAGE);
}

static void hear(uv_stream_t *stream, ssize_t length, const uv_buf_t *input)
{
    if (length == UV_EOF)
        uv_close((uv_handle_t *)stream, release);
    MUST((length >= 0 || length == UV_EOF) && input);
    if (length <= 0 || (stream->data = (void *)((intptr_t)stream->data - length)))
        return;
    count(is_framed ? BURST : 1);
    if (++answered == flows)
        announce("ready");
    if (waits)
        MUST(!uv_shutdown(&((struct connection *)stream)->ending, stream, NULL)), dial();
    else if (reconnects)
        uv_close((uv_handle_t *)stream, release), dial();
    else
        ask(stream);
}

static void on_connected(uv_connect_t *request, int status)
{
    MUST(!status && !uv_read_start(request->handle, lend, hear));
    ask(request->handle);
}

static void dial(void)
{
    struct connection *new = malloc(sizeof *new);

    MUST(new && !uv_tcp_init(uv_default_loop(), &new->tcp) && !uv_tcp_nodelay(&new->tcp, 1));
    MUST(!uv_tcp_connect(&new->request, &new->tcp, (struct sockaddr *)&address, on_connected));
}

static void sink(uv_udp_t *udp, ssize_t length, const uv_buf_t *input, const struct sockaddr *from, unsigned flags)
{
    (void)udp, (void)input, (void)from, (void)flags;
    count(length > 0 ? length : 0);
}

/* Datagrams that are queued from this callback leave together, by sendmmsg. */
static void pour(uv_udp_send_t *request, int status)
{
    uv_buf_t datagram = uv_buf_init((char *)buffer, DATAGRAM);

    (void)status;
    MUST(!uv_udp_send(request, request->handle, &datagram, 1, NULL, pour));
}

int main(int argc, char **argv)
{
    static uv_udp_send_t requests[QUEUED_DATAGRAMS];
    uv_loop_t *loop = uv_default_loop();
    uv_tcp_t listener;
    uv_udp_t udp;

    begin(argc, argv);
    address = server_address(), is_framed = strstr(work, "16"), reconnects = is("connect");
    /* As taps_close does, it then waits for the server's end of data. */
    waits = is("connect-and-wait");
    gathers = strstr(work, "gathered");
    for (int i = 0; i < BURST; i++)
        memcpy(buffer + i * FRAME, &(uint32_t){htonl(MESSAGE)}, 4);
    if (strstr(work, "echo")) {
        /* Accepted sockets inherit TCP_NODELAY from this one. */
        MUST(!uv_tcp_init(loop, &listener) && !uv_tcp_open(&listener, tcp_socket(0)));
        MUST(!uv_tcp_bind(&listener, (struct sockaddr *)&address, 0));
        MUST(!uv_listen((uv_stream_t *)&listener, 4096, on_connection));
    } else if (is("sink-udp")) {
        MUST(!uv_udp_init_ex(loop, &udp, AF_INET | UV_UDP_RECVMMSG));
        MUST(!uv_recv_buffer_size((uv_handle_t *)&udp, &(int){4 << 20}));
        MUST(!uv_udp_bind(&udp, (struct sockaddr *)&address, 0) && !uv_udp_recv_start(&udp, lend, sink));
    } else if (is("bulk-udp")) {
        MUST(!uv_udp_init(loop, &udp) && !uv_udp_connect(&udp, (struct sockaddr *)&address));
        for (int i = 0; i < QUEUED_DATAGRAMS; i++)
            requests[i].handle = &udp, pour(&requests[i], 0);
    } else {
        for (int i = 0; i < flows; i++)
            dial();
        return uv_run(loop, UV_RUN_DEFAULT);
    }
    announce("ready");
    return uv_run(loop, UV_RUN_DEFAULT);
}
