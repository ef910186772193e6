/*
 * A chat between two hosts behind NATs. Each side runs, with its own files:
 *
 *     chat me.pem "{pinnedCertificates: 'them.crt', 'ice.stunServers': 'stun.example'}"
 *
 * and pastes in the lines with "@" that the other has printed. Any other line goes to the peer.
 */
#include <stdio.h>
#include <string.h>
#include <taps.h>
#include <unistd.h>

static int status = 1;

static void on_local_candidate(struct taps_flow_operations *ops, const char *line)
{
    (void)ops;
    printf("@%s\n", line);
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    char path[16] = "";
    size_t size = sizeof path;

    taps_get_property(ops->ctx, ops->flow, "ice.pair", path, &size);
    fprintf(stderr, "connected, %s\n", path);
    return TAPS_OK;
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char line[4096];
    uint32_t length;

    if (!taps_read(ops->ctx, ops->flow, line, sizeof line, &length, NULL, 0) && length)
        printf("> %.*s\n", (int)length, line);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if ((status = ops->status != TAPS_OK))
        fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return taps_watch_fd(ops->ctx, STDIN_FILENO, 0, NULL, NULL);
}

static void on_input(struct taps_ctx *ctx, int fd, int events, void *flow)
{
    static char text[4096];
    static size_t used;
    ssize_t got = read(fd, text + used, sizeof text - used);
    char *end;

    (void)events;
    if (got <= 0) {
        taps_watch_fd(ctx, fd, 0, NULL, NULL);
        taps_shutdown(ctx, flow);
        return;
    }
    for (used += (size_t)got; (end = memchr(text, '\n', used)); memmove(text, end, used)) {
        uint32_t length = (uint32_t)(end - text);

        *end++ = '\0';
        if (*text == '@' ? taps_add_endpoint(ctx, flow, TAPS_SIDE_REMOTE, text + 1)
                         : taps_write(ctx, flow, (unsigned char *)text, length, NULL, 0))
            fprintf(stderr, "%s\n", taps_last_error(ctx));
        used -= length + 1;
    }
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return fprintf(stderr, "usage: %s IDENTITY.pem PROPERTIES\n", argv[0]), 2;

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_local_candidate = on_local_candidate,
                                       .on_connected = on_connected,
                                       .on_readable = on_readable,
                                       .on_close = on_close};

    setvbuf(stdout, NULL, _IOLBF, 0);
    if (taps_set_property(ctx, flow, "{framer: 'line', recvMsgMaxLen: 4096, initiateTimeout: '5min'}") ||
        taps_set_property(ctx, flow, argv[2]) ||
        taps_secure_identity(ctx, flow, argv[1], TAPS_CERT_KEY_PEM) ||
        taps_set_operations(ctx, flow, &ops) || taps_rendezvous(ctx, flow) ||
        taps_watch_fd(ctx, STDIN_FILENO, TAPS_WATCH_READ, on_input, flow) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return status;
}
