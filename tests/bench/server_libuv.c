/* An echo server on libuv, with one shared buffer and uv_try_write, so it allocates nothing. */
#include "bench.h"

#include <uv.h>

static void lend(uv_handle_t *handle, size_t wanted, uv_buf_t *buffer)
{
    static char shared[BUFFER];

    (void)handle, (void)wanted;
    *buffer = uv_buf_init(shared, sizeof shared);
}

static void release(uv_handle_t *handle)
{
    free(handle);
}

static void on_read(uv_stream_t *stream, ssize_t length, const uv_buf_t *buffer)
{
    uv_buf_t reply = uv_buf_init(buffer->base, (unsigned)length);

    if (length < 0 || (length > 0 && uv_try_write(stream, &reply, 1) != length))
        uv_close((uv_handle_t *)stream, release);
}

static void on_connection(uv_stream_t *listener, int status)
{
    uv_tcp_t *tcp = malloc(sizeof *tcp);

    MUST(!status && tcp && !uv_tcp_init(listener->loop, tcp));
    MUST(!uv_accept(listener, (uv_stream_t *)tcp) && !uv_read_start((uv_stream_t *)tcp, lend, on_read));
}

int main(void)
{
    struct sockaddr_in address = server_address();
    uv_tcp_t listener;

    /* Accepted sockets inherit TCP_NODELAY from this one. */
    MUST(!uv_tcp_init(uv_default_loop(), &listener) && !uv_tcp_open(&listener, tcp_socket(0)));
    MUST(!uv_tcp_bind(&listener, (struct sockaddr *)&address, 0));
    MUST(!uv_listen((uv_stream_t *)&listener, 4096, on_connection));
    announce("ready");
    return uv_run(uv_default_loop(), UV_RUN_DEFAULT);
}
