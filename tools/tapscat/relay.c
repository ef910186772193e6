/* Copies both ways. Each direction holds one buffer, and waits while that is in use. */
#include "tapscat.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

enum { NEXT_CLIENT_MS = 100 };

static struct taps_flow_operations *ops;
static unsigned char input[256 * 1024], output[256 * 1024];
static size_t input_size, input_kept, output_start, output_end;
static int output_fd = STDOUT_FILENO;
static bool can_half_close, by_lines, output_is_socket, reliable, input_ended, peer_ended, failed;
static bool serves_many, has_lost_output;
static long wait_ms;
static uint64_t quiet_timer;

static void on_input(struct taps_ctx *ctx, int fd, int events, void *arg);
static taps_error_code on_readable(struct taps_flow_operations *unused);

static void give_up(const char *action, const char *cause)
{
    if (!failed)
        complain("%s: %s", action, cause);
    failed = true;
    taps_abort(ops->ctx, ops->flow);
}

static void watch(int fd, int events, taps_watch_fx callback)
{
    if (taps_watch_fd(ops->ctx, fd, events, callback, NULL))
        give_up("cannot wait", taps_last_error(ops->ctx));
}

static void close_if_done(void);

static void on_quiet(struct taps_ctx *ctx, void *arg)
{
    static bool was_sending;
    bool is_sending = number_property(ctx, ops->flow, "bytesQueued") ||
                      number_property(ctx, ops->flow, "bytesUnacknowledged");

    (void)arg;
    /* The peer gets the whole wait after the last of our data has reached it. */
    if (is_sending || was_sending)
        close_if_done();
    else if (output_start == output_end)
        taps_close(ctx, ops->flow);
    was_sending = is_sending;
}

static void close_if_done(void)
{
    /* With -k, the next client must not wait for input that may never come. */
    bool may_be_over = peer_ended || (serves_many && !reliable);
    long wait = wait_ms < 0 && serves_many && may_be_over ? NEXT_CLIENT_MS : wait_ms;

    if (peer_ended && input_ended) {
        taps_close(ops->ctx, ops->flow);
    } else if ((input_ended || may_be_over) && wait >= 0) {
        taps_stop_timer(ops->ctx, quiet_timer);
        taps_start_timer(ops->ctx, (uint32_t)wait, 0, on_quiet, NULL, &quiet_timer);
    }
}

static taps_error_code on_all_written(struct taps_flow_operations *unused)
{
    (void)unused;
    ops->on_all_written = NULL;
    watch(STDIN_FILENO, TAPS_WATCH_READ, on_input);
    return TAPS_OK;
}

static bool send_message(const unsigned char *data, size_t length)
{
    taps_error_code status = taps_write(ops->ctx, ops->flow, data, (uint32_t)length, NULL, 0);

    /* A flow that has failed reports that itself, after what it had received. */
    if (status == TAPS_ERROR_CLOSED || (status && number_property(ops->ctx, ops->flow, "canSend")))
        give_up("cannot send", taps_last_error(ops->ctx));
    return status == TAPS_OK;
}

/* Sends the `length` bytes in `input`. By lines, it keeps one that is unfinished. */
static bool send_input(size_t length)
{
    unsigned char *start = input, *end;

    if (!by_lines)
        return send_message(input, length);
    for (; (end = memchr(start, '\n', length - (size_t)(start - input))); start = end + 1)
        if (!send_message(start, (size_t)(end - start)))
            return false;
    input_kept = length - (size_t)(start - input);
    memmove(input, start, input_kept);
    if (input_kept == input_size)
        give_up("cannot send", "a line is longer than 256 KiB");
    return input_kept < input_size;
}

/* Whether the next read would give the end of the input. */
static bool is_at_end(int fd)
{
    struct pollfd state = {.fd = fd, .events = POLLIN};
    int waiting;

    return ioctl(fd, FIONREAD, &waiting) == 0 && waiting == 0 && poll(&state, 1, 0) == 1 &&
           !isatty(fd);
}

static bool is_null_device(int fd)
{
    struct stat own, null;

    return !fstat(fd, &own) && !stat("/dev/null", &null) && S_ISCHR(own.st_mode) && own.st_rdev == null.st_rdev;
}

static void on_input(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    (void)events, (void)arg;
    ssize_t length = read(fd, input + input_kept, input_size - input_kept);

    /* nohup replaces a terminal with a file that cannot be read. */
    if (length < 0 && errno == EBADF && is_null_device(fd))
        length = 0;
    if (length > 0 && (peer_ended || serves_many))
        close_if_done();
    if (length < 0 && (errno == EAGAIN || errno == EINTR))
        return;
    /* Held back for the end of data, so that over TLS the two leave together. */
    if (length > 0 && length < 16384 && can_half_close && !by_lines && is_at_end(fd)) {
        struct taps_tlv batch = {.tag = TAPS_TAG_BATCH, .type = TAPS_TYPE_INTEGER, .value.integer = 1};

        if (taps_write(ctx, ops->flow, input, (uint32_t)length, &batch, 1) == TAPS_OK)
            length = read(fd, input, input_size);
        if (length < 0 && (errno == EAGAIN || errno == EINTR))
            return;
    }
    if (length < 0) {
        give_up("cannot read standard input", strerror(errno));
    } else if (length == 0 && (!input_kept || send_message(input, input_kept))) {
        input_ended = true;
        if (can_half_close)
            taps_shutdown(ctx, ops->flow);
        close_if_done();
    } else if (length > 0 && send_input(input_kept + (size_t)length)) {
        if (number_property(ctx, ops->flow, "bytesQueued") == 0)
            return;
        ops->on_all_written = on_all_written;
    }
    watch(fd, 0, NULL);
}

/* Returns whether the buffer is now empty. */
static bool drain_output(void)
{
    while (output_start < output_end) {
        const unsigned char *data = output + output_start;
        size_t size = output_end - output_start;
        ssize_t length = output_is_socket ? send(output_fd, data, size, MSG_DONTWAIT)
                                          : write(output_fd, data, size);
        if (length >= 0) {
            output_start += (size_t)length;
        } else if (errno == EAGAIN) {
            return false;
        } else if (errno != EINTR) {
            give_up("cannot write standard output", strerror(errno));
            output_start = output_end, has_lost_output = true;
        }
    }
    return true;
}

static void on_output(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    (void)ctx, (void)events, (void)arg;
    if (drain_output()) {
        watch(fd, 0, NULL);
        ops->on_readable = on_readable;
        close_if_done();
    }
}

/* Lets whoever reads our output see the peer's end of data. */
static void end_output(void)
{
    int null = open("/dev/null", O_WRONLY);

    if (output_is_socket)
        shutdown(output_fd, SHUT_WR);
    if (null >= 0) {
        dup2(null, output_fd);
        dup2(null, STDOUT_FILENO);
        close(null);
    }
}

static bool fill_output(void)
{
    uint32_t length;
    TAPS_OPTARGS_DECLARE(2);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);
    TAPS_OPTARG_INT(TAPS_TAG_END_OF_MESSAGE, 0);

    if (taps_read(ops->ctx, ops->flow, output, sizeof output - 1, &length, TAPS_OPTARGS,
                  TAPS_OPTARGS_COUNT))
        return false;
    output_start = 0;
    output_end = length;
    peer_ended = TAPS_OPTARGS[0].value.integer;
    if (by_lines && !peer_ended && TAPS_OPTARGS[1].value.integer)
        output[output_end++] = '\n';
    return true;
}

static taps_error_code on_readable(struct taps_flow_operations *unused)
{
    (void)unused;
    if (!fill_output())
        return TAPS_OK;
    if (peer_ended && !serves_many)
        end_output();
    if (peer_ended && !input_ended && wait_ms < 0 && !serves_many && isatty(STDIN_FILENO))
        complain("the peer has finished sending; Ctrl-D ends");
    if (!drain_output()) {
        ops->on_readable = NULL;
        watch(output_fd, TAPS_WATCH_WRITE, on_output);
    }
    close_if_done();
    return TAPS_OK;
}

static taps_error_code on_soft_error(struct taps_flow_operations *unused)
{
    (void)unused;
    if (!failed)
        complain("%s", taps_last_error(ops->ctx));
    failed = true;
    return TAPS_OK;
}

static void on_expired(struct taps_flow_operations *unused, int context)
{
    (void)unused, (void)context;
    if (!failed)
        complain("some input was dropped: its msgLifetime ended before it could be sent");
    failed = true;
}

/* O_NONBLOCK on an inherited descriptor would reach the shell too, so a pipe or terminal is opened
 * anew. If that fails, writes block, which is slower but still right. */
static void open_output(void)
{
    struct stat status;

    if (output_fd != STDOUT_FILENO || fstat(STDOUT_FILENO, &status))
        return;
    output_is_socket = S_ISSOCK(status.st_mode);
    if (S_ISFIFO(status.st_mode) || isatty(STDOUT_FILENO)) {
        int own = open("/proc/self/fd/1", O_WRONLY | O_NONBLOCK | O_NOCTTY);
        output_fd = own < 0 ? STDOUT_FILENO : own;
    }
}

static size_t longest_write(void)
{
    size_t size = sizeof input;
    const char *limits[] = {"sendMsgMaxLen", "singularTransmissionMsgMaxLen"};

    for (int i = 0; i < (reliable ? 1 : 2); i++) {
        size_t limit = (size_t)number_property(ops->ctx, ops->flow, limits[i]);
        if (limit && limit < size)
            size = limit;
    }
    return size;
}

/* If standard input is a file, queues all that it has now, and returns whether it did. What is added
 * to it meanwhile is read afterwards. A flow that carries messages refuses a file. */
static bool send_file(void)
{
    struct stat status;
    off_t start = lseek(STDIN_FILENO, 0, SEEK_CUR);

    /* Files of /proc and /sys claim sizes that they do not have, but never so large a one. */
    if (by_lines || start < 0 || fstat(STDIN_FILENO, &status) || status.st_size - start <= (off_t)sizeof input ||
        taps_write_file(ops->ctx, ops->flow, STDIN_FILENO, (uint64_t)start, (uint64_t)(status.st_size - start)))
        return false;
    lseek(STDIN_FILENO, status.st_size, SEEK_SET);
    return true;
}

void relay_start(struct taps_flow_operations *flow_ops, const struct options *options)
{
    ops = flow_ops;
    reliable = number_property(ops->ctx, ops->flow, "reliability");
    char *transport = text_property(ops->ctx, ops->flow, "transport");
    /* Datagram and SCTP peers take the end of sending for the end of the flow. */
    can_half_close = reliable && (strncmp(transport, "SCTP", 4) ||
                                  number_property(ops->ctx, ops->flow, "sctp.cloneStreams"));
    free(transport);
    wait_ms = options->wait_ms < 0 && !can_half_close && !options->listen ? 1000 : options->wait_ms;
    can_half_close &= !options->avoids_half_close;
    serves_many = options->keeps_listening;
    by_lines = options->lines, failed = false;
    input_size = by_lines ? sizeof input : longest_write();
    input_ended = !number_property(ops->ctx, ops->flow, "canSend");
    peer_ended = !number_property(ops->ctx, ops->flow, "canReceive");
    open_output();
    ops->on_readable = on_readable;
    ops->on_soft_error = on_soft_error;
    ops->on_expired = on_expired;
    if (!input_ended && send_file())
        ops->on_all_written = on_all_written;
    else if (!input_ended)
        watch(STDIN_FILENO, TAPS_WATCH_READ, on_input);
}

bool relay_finish(struct taps_flow_operations *flow_ops)
{
    struct pollfd writable = {.fd = output_fd, .events = POLLOUT};
    /* Going quiet is how a datagram flow ends. */
    bool clean = flow_ops->status == TAPS_OK ||
                 (!reliable && input_ended && flow_ops->status == TAPS_ERROR_TIMED_OUT);

    if (!clean && !failed)
        complain("%s", taps_last_error(ops->ctx));
    failed |= !clean;
    watch(STDIN_FILENO, 0, NULL);
    watch(output_fd, 0, NULL);
    taps_stop_timer(ops->ctx, quiet_timer);
    /* Even after a reset, pass on what had arrived. */
    do {
        while (!drain_output())
            poll(&writable, 1, -1);
    } while (flow_ops->status != TAPS_ERROR_CLOSED && fill_output());
    return !failed;
}

bool relay_has_lost_output(void)
{
    return has_lost_output;
}
