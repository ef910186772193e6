#include "harness.h"

#include <poll.h>

const char *client_properties, *server_properties, *server_identity;
struct taps_ctx *client_ctx, *server_ctx;
struct end client, listener, accepted[256];
int accepted_count;
uint16_t port;
bool server_frozen;

unsigned char pattern(size_t offset)
{
    return (unsigned char)(offset ^ offset >> 8 ^ offset >> 16 ^ offset >> 24);
}

struct end *note(struct taps_flow_operations *ops, char letter)
{
    struct end *end = ops->userData;
    size_t length = strlen(end->log);

    CHECK(!end->closed);
    CHECK(ops->ctx == end->ctx && ops->flow == end->flow);
    CHECK(!end->ops || end->ops == ops);
    end->ops = ops;
    /* Room stays for the last callbacks. */
    if (length < (strchr("AWR", letter) ? 200 : sizeof end->log - 1))
        end->log[length] = letter;
    if (ops->status)
        snprintf(end->cause, sizeof end->cause, "%s", taps_last_error(ops->ctx));
    end->status = ops->status;
    return end;
}

int count(const struct end *end, char letter)
{
    int total = 0;

    for (const char *at = end->log; *at; at++)
        total += *at == letter;
    return total;
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    struct end *known = ops->userData;

    if (ops->flow != known->flow) {
        CHECK(accepted_count < 256);
        ops->userData = &accepted[accepted_count];
        accepted[accepted_count++] = (struct end){.ctx = ops->ctx, .flow = ops->flow};
    }
    return note(ops, 'C'), TAPS_OK;
}

static taps_error_code on_error(struct taps_flow_operations *ops) { return note(ops, 'E'), 1; }
static taps_error_code on_aborted(struct taps_flow_operations *ops) { return note(ops, 'X'), 1; }
static taps_error_code on_timeout(struct taps_flow_operations *ops) { return note(ops, 'T'), 1; }
static taps_error_code on_close(struct taps_flow_operations *ops) { return note(ops, 'Z')->closed = true; }
taps_error_code log_writable(struct taps_flow_operations *ops) { return note(ops, 'W'), 1; }
taps_error_code log_readable(struct taps_flow_operations *ops) { return note(ops, 'R'), 1; }
taps_error_code log_all_written(struct taps_flow_operations *ops) { return note(ops, 'A'), 1; }

taps_error_code consume(struct taps_flow_operations *ops)
{
    static unsigned char buffer[200000];
    uint32_t length;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);

    OK(taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, TAPS_OPTARGS, 1));
    bool final = TAPS_OPTARGS[0].value.integer;
    struct end *end = note(ops, final ? 'F' : 'R');
    CHECK(!final || length == 0);
    for (uint32_t i = 0; end->verify && i < length; i++)
        CHECK(buffer[i] == pattern(end->received + i));
    for (size_t i = 0; i < length && end->received + i < sizeof end->text - 1; i++)
        end->text[end->received + i] = (char)buffer[i];
    end->received += length;
    end->reads++;
    return TAPS_OK;
}

struct taps_flow_operations basic_operations(struct end *end)
{
    return (struct taps_flow_operations){.userData = end, .on_connected = on_connected,
        .on_error = on_error, .on_aborted = on_aborted, .on_timeout = on_timeout, .on_close = on_close};
}

void prepare(struct end *end, struct taps_ctx *ctx, const char *properties)
{
    struct taps_flow_operations ops = basic_operations(end);

    *end = (struct end){.ctx = ctx, .flow = taps_new_flow(ctx)};
    set(end, properties);
    if (ctx == server_ctx && server_identity)
        OK(taps_secure_identity(ctx, end->flow, server_identity, TAPS_CERT_KEY_PEM));
    OK(taps_set_operations(ctx, end->flow, &ops));
}

void start_listener(const char *extra)
{
    prepare(&listener, server_ctx, server_properties);
    set(&listener, extra);
    OK(taps_accept(server_ctx, listener.flow, 0, NULL, 0));
    port = (uint16_t)number(&listener, "port");
}

void open_client(struct end *end, const char *extra)
{
    prepare(end, client_ctx, client_properties);
    set(end, extra);
    OK(taps_open(client_ctx, end->flow, "127.0.0.1", port, NULL, 0));
}

struct end *join(struct end *end, const char *extra)
{
    struct end *other = &accepted[accepted_count];
    unsigned char greeting[2];
    uint32_t length;

    open_client(end, extra);
    OK(say(end, "hi"));
    UNTIL(end->ops && other->ops && !taps_read(server_ctx, other->flow, greeting, 2, &length, NULL, 0));
    /* Use up the on_all_written that the greeting earned. */
    end->ops->on_all_written = log_all_written;
    OK(taps_set_operations(client_ctx, end->flow, end->ops));
    UNTIL(count(end, 'A'));
    end->ops->on_all_written = NULL;
    memset(end->log, 0, sizeof end->log);
    memset(other->log, 0, sizeof other->log);
    return other;
}

void connect_pair(const char *client_extra, const char *server_extra)
{
    start_listener(server_extra);
    join(&client, client_extra);
}

void free_context(struct taps_ctx **ctx)
{
    taps_free_ctx(*ctx);
    *ctx = NULL;
}

taps_error_code say(struct end *end, const char *words)
{
    return taps_write(end->ctx, end->flow, (const unsigned char *)words, (uint32_t)strlen(words), NULL, 0);
}

void start_reading(struct end *end)
{
    end->ops->on_readable = consume;
    OK(taps_set_operations(end->ctx, end->flow, end->ops));
}

void exchange(struct end *near, struct end *far)
{
    size_t before = near->received + far->received;

    start_reading(near);
    start_reading(far);
    OK(say(near, "x"));
    OK(say(far, "y"));
    UNTIL(near->received + far->received == before + 2);
}

void send_pattern(struct end *end, size_t size)
{
    static unsigned char piece[200000];
    static size_t offsets[2];
    size_t *offset = &offsets[end->ctx == server_ctx], longest = (size_t)number(end, "sendMsgMaxLen");

    for (unsigned turn = 0; size; turn++) {
        /* Small and large writes take different paths. */
        size_t length = turn % 3 ? 1 + turn % 1000 : sizeof piece;
        length = length < longest ? length : longest;
        length = length < size ? length : size;
        for (size_t i = 0; i < length; i++)
            piece[i] = pattern(*offset + i);
        OK(taps_write(end->ctx, end->flow, piece, (uint32_t)length, NULL, 0));
        *offset += length;
        size -= length;
    }
}

int64_t number(struct end *end, const char *name)
{
    int64_t value;
    size_t size = sizeof value;

    OK(taps_get_property(end->ctx, end->flow, name, &value, &size));
    EQUAL(size, sizeof value);
    return value;
}

const char *text(struct end *end, const char *name)
{
    static char value[8192];
    size_t size = sizeof value;

    OK(taps_get_property(end->ctx, end->flow, name, value, &size));
    EQUAL(size, strlen(value) + 1);
    return value;
}

void set(struct end *end, const char *json)
{
    OK(taps_set_property(end->ctx, end->flow, json));
}

void pump(int timeout_ms)
{
    struct taps_ctx **contexts[] = {&client_ctx, &server_ctx};
    struct pollfd fds[2];

    for (int i = 0; i < 2; i++) {
        /* Tests edit callbacks in place between passes, which this call picks up. */
        bool runs = *contexts[i] && !(i && server_frozen);
        if (runs)
            taps_get_backend_timeout(*contexts[i]);
        fds[i] = (struct pollfd){runs ? taps_get_backend_fd(*contexts[i]) : -1, POLLIN, 0};
    }
    poll(fds, 2, timeout_ms);
    for (int i = 0; i < 2; i++)
        if (fds[i].revents)
            OK(taps_start_event_loop(*contexts[i], TAPS_RUN_NOWAIT));
}

void run_for(int ms)
{
    for (long end = now_ms() + ms; now_ms() < end;)
        pump(5);
}
