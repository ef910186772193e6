/*
 * Chats with a web page over WebRTC data channels, and saves the files that are dropped on it:
 *
 *     browser page.html FOLDER [PORT]
 *
 * The page posts its SDP offer to our small web server, and gets the answer in return.
 */
#include "web.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A channel that is labelled "file" carries one. Any other is for chat. */
struct channel {
    FILE *file;
    char path[4096];
};

static const char *folder;
static struct taps_flow *chat;

static void get_text(struct taps_flow_operations *ops, const char *name, char *text, size_t size)
{
    if (taps_get_property(ops->ctx, ops->flow, name, text, &size))
        *text = '\0';
}

static void say(struct taps_ctx *ctx, const char *text, size_t length)
{
    struct taps_tlv is_text = {.tag = TAPS_TAG_TEXT, .type = TAPS_TYPE_INTEGER, .value.integer = 1};

    if (taps_write(ctx, chat, (const unsigned char *)text, (uint32_t)length, &is_text, 1))
        fprintf(stderr, "%s\n", chat ? taps_last_error(ctx) : "No page is open.");
}

static taps_error_code on_message(struct taps_flow_operations *ops)
{
    static unsigned char message[256 * 1024];
    struct channel *channel = ops->userData;
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, message, sizeof message, &length, NULL, 0) || !length)
        return TAPS_OK;
    if (channel->file)
        return fwrite(message, length, 1, channel->file) ? TAPS_OK : taps_abort(ops->ctx, ops->flow);
    /* The page's text must not steer the terminal. */
    for (uint32_t i = 0; i < length; i++)
        if (message[i] < ' ' || message[i] == 127)
            message[i] = '?';
    printf("page: %.*s\n", (int)length, message);
    return TAPS_OK;
}

static taps_error_code on_channel_close(struct taps_flow_operations *ops)
{
    struct channel *channel = ops->userData;
    char receipt[64];

    if (channel->file) {
        long size = ftell(channel->file);
        int is_whole = !fclose(channel->file) && ops->status == TAPS_OK;

        printf(is_whole ? "saved %s\n" : "lost the end of %s\n", channel->path);
        if (is_whole)
            say(ops->ctx, receipt, (size_t)sprintf(receipt, "I have saved %ld bytes.", size));
    }
    if (ops->flow == chat)
        chat = NULL;
    free(channel);
    return TAPS_OK;
}

/* This comes for the connection, and then for each channel that the page opens. */
static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    static int files;
    struct channel *channel;
    char label[16];

    if (!taps_get_property(ops->ctx, ops->flow, "webrtc.id", &(int64_t){0}, &(size_t){sizeof(int64_t)})) {
        if (!(channel = calloc(1, sizeof *channel)))
            return taps_abort(ops->ctx, ops->flow);
        ops->userData = channel, ops->on_readable = on_message, ops->on_close = on_channel_close;
        get_text(ops, "webrtc.label", label, sizeof label);
        if (strcmp(label, "file"))
            return chat = ops->flow, puts("The page is connected. What you type goes to it."), TAPS_OK;
        snprintf(channel->path, sizeof channel->path, "%s/file-%d", folder, ++files);
        if (!(channel->file = fopen(channel->path, "wx")))
            return perror(channel->path), taps_abort(ops->ctx, ops->flow);
    }
    return TAPS_OK;
}

/* The description is whole once the last candidate has been found. */
static void on_local_candidate(struct taps_flow_operations *ops, const char *line)
{
    char answer[16384];

    if (strcmp(line, "end-of-candidates") || !ops->userData)
        return;
    get_text(ops, "webrtc.localDescription", answer, sizeof answer);
    web_respond(ops->ctx, ops->userData, "200 OK", "application/sdp", answer);
    ops->userData = NULL;
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

static void on_offer(struct taps_ctx *ctx, struct taps_flow *request, const char *offer)
{
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_flow_operations ops = {
        .userData = request, .on_local_candidate = on_local_candidate, .on_connected = on_connected, .on_error = on_error};

    if (taps_set_property(ctx, flow, "{transport: 'WebRTC'}") || taps_set_operations(ctx, flow, &ops) ||
        taps_rendezvous(ctx, flow) || taps_add_endpoint(ctx, flow, TAPS_SIDE_REMOTE, offer)) {
        web_respond(ctx, request, "400 Bad Request", "text/plain", taps_last_error(ctx));
        taps_abort(ctx, flow);
    }
}

static void on_input(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    char line[4096];
    ssize_t length = read(fd, line, sizeof line);

    (void)events, (void)arg;
    if (length <= 0)
        taps_stop_event_loop(ctx);
    else
        say(ctx, line, (size_t)length - (line[length - 1] == '\n'));
}

int main(int argc, char **argv)
{
    if (argc < 3 || argc > 4)
        return fprintf(stderr, "usage: %s PAGE.html FOLDER [PORT]\n", argv[0]), 2;

    struct taps_ctx *ctx = taps_init_ctx();

    folder = argv[2];
    setvbuf(stdout, NULL, _IOLBF, 0);
    int failed = web_serve(ctx, argv[1], (uint16_t)(argc == 4 ? atoi(argv[3]) : 0), on_offer) ||
                 taps_watch_fd(ctx, STDIN_FILENO, TAPS_WATCH_READ, on_input, NULL) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
