/* Fetches a file by TFTP (RFC 1350) to standard output.   tftp HOST PORT FILE
 *
 * The server answers from a new port, so its answer arrives at a listener on the request's own port. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <taps.h>

enum { READ_REQUEST = 1, DATA = 3, ACK = 4, ERROR = 5, BLOCK = 512, MOST_SILENCES = 5 };

static struct taps_flow *request, *transfer;
static unsigned char last[BLOCK];
static uint32_t last_length;
static uint16_t blocks;
static int silences, failed = 1;

static void send_last(struct taps_ctx *ctx)
{
    taps_write(ctx, transfer ? transfer : request, last, last_length, NULL, 0);
}

static void on_second(struct taps_ctx *ctx, void *arg)
{
    (void)arg;
    if (++silences > MOST_SILENCES) {
        fprintf(stderr, "the server does not answer\n");
        taps_stop_event_loop(ctx);
    } else if (silences > 1) {
        send_last(ctx);
    }
}

static int is_from_server(struct taps_flow_operations *ops)
{
    char asked[64], sender[64];
    size_t sizes[] = {sizeof asked, sizeof sender};

    return !taps_get_property(ops->ctx, request, "remoteAddress", asked, &sizes[0]) &&
           !taps_get_property(ops->ctx, ops->flow, "remoteAddress", sender, &sizes[1]) && !strcmp(asked, sender);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    static unsigned char packet[65536];
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, packet, sizeof packet, &length, NULL, 0) || length < 4 || packet[0] ||
        (transfer ? ops->flow != transfer : !is_from_server(ops)))
        return TAPS_OK;
    uint16_t number = (uint16_t)(packet[2] << 8 | packet[3]);
    if (packet[1] == ERROR) {
        fprintf(stderr, "the server gives error %u\n", number);
        taps_stop_event_loop(ops->ctx);
    }
    if (packet[1] != DATA || number != (uint16_t)(blocks + 1))
        return TAPS_OK;
    transfer = ops->flow, blocks = number, silences = 0;
    fwrite(packet + 4, 1, length - 4, stdout);
    memcpy(last, (unsigned char[]){0, ACK, packet[2], packet[3]}, last_length = 4);
    send_last(ops->ctx);
    if (length - 4 == BLOCK)
        return TAPS_OK;
    failed = fflush(stdout) || ferror(stdout);
    return taps_close(ops->ctx, ops->flow);
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    if (ops->flow == (transfer ? transfer : request))
        taps_stop_event_loop(ops->ctx);
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    struct taps_flow_operations ops = {.on_readable = on_readable, .on_error = on_error, .on_close = on_close};
    char same_port[64];
    int64_t own;
    size_t size = sizeof own;

    if (argc < 4 || strlen(argv[3]) > BLOCK - 9)
        return fprintf(stderr, "usage: %s HOST PORT FILE\n", argv[0]), 2;
    last_length = 1 + (uint32_t)sprintf((char *)last, "%c%c%s%coctet", 0, READ_REQUEST, argv[3], 0);

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    request = taps_new_flow(ctx);
    if (taps_set_property(ctx, listener, "{\"transport\": \"UDP\"}") || taps_set_operations(ctx, listener, &ops) ||
        taps_accept(ctx, listener, 0, NULL, 0) || taps_get_property(ctx, listener, "port", &own, &size) ||
        snprintf(same_port, sizeof same_port, "{\"transport\": \"UDP\", \"localPort\": %d}", (int)own) < 0 ||
        taps_set_property(ctx, request, same_port) || taps_set_operations(ctx, request, &ops) ||
        taps_open(ctx, request, argv[1], (uint16_t)atoi(argv[2]), NULL, 0) ||
        taps_write(ctx, request, last, last_length, NULL, 0) ||
        taps_start_timer(ctx, 1000, 1000, on_second, NULL, NULL) || taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
