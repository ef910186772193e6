#include "scene.h"

struct neat_ctx *ctx;
struct side client, listener, server;

struct side *note(struct neat_flow_operations *ops, char letter)
{
    struct side *side = ops->flow == client.flow ? &client : ops->flow == listener.flow ? &listener : &server;

    CHECK(ops->ctx == ctx);
    side->flow = ops->flow;
    side->ops = ops;
    side->status = ops->status ? ops->status : side->status;
    mark(side == &client ? letter : (char)(letter + 'a' - 'A'));
    return side;
}

CALLBACK(on_connected) { return note(ops, 'C'), 1; }
CALLBACK(on_all_written) { return note(ops, 'A'), 1; }
CALLBACK(on_close) { return note(ops, 'Z'), 1; }
static CALLBACK(on_error) { return note(ops, 'E'), 1; }
static CALLBACK(on_aborted) { return note(ops, 'X'), 1; }
static CALLBACK(on_timeout) { return note(ops, 'T'), 1; }

CALLBACK(on_readable)
{
    static unsigned char buffer[100000];
    struct side *side = note(ops, 'R');
    uint32_t length;

    OK(neat_read(ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0));
    CHECK(length > 0);
    side->received += length;
    if (length + strlen(side->text) < sizeof side->text)
        strncat(side->text, (char *)buffer, length);
    return NEAT_OK;
}

CALLBACK(on_writable)
{
    ops->on_writable = NULL;
    OK(say(note(ops, 'W'), "hi"));
    return NEAT_OK;
}

void prepare(struct side *side, const char *extra)
{
    struct neat_flow_operations ops = {.on_connected = on_connected, .on_error = on_error, .on_close = on_close,
                                       .on_aborted = on_aborted, .on_timeout = on_timeout};
    const char *transport = is("tls") ? "TCP" : is("dtls") ? "UDP" : variant;
    char json[200];

    CHECK(ctx || (ctx = neat_init_ctx()));
    *side = (struct side){.flow = neat_new_flow(ctx)};
    snprintf(json, sizeof json, JSON({"transport": {"value": "%s"}}), transport);
    OK(neat_set_property(ctx, side->flow, is("default") ? "" : json));
    if (is("tls") || is("dtls") || is("QUIC")) {
        OK(neat_set_property(ctx, side->flow, JSON({"security": {"value": true}, "verification": {"value": false}})));
        OK(neat_secure_identity(ctx, side->flow, "both.pem", NEAT_CERT_KEY_PEM));
    }
    OK(neat_set_property(ctx, side->flow, extra));
    ops.on_readable = side == &listener ? on_readable : NULL;
    OK(neat_set_operations(ctx, side->flow, &ops));
}

void start_listener(const char *extra)
{
    prepare(&listener, extra);
    OK(neat_accept(ctx, listener.flow, PORT, NULL, 0));
}

void open_client(const char *extra)
{
    prepare(&client, extra);
    OK(neat_open(ctx, client.flow, "127.0.0.1", PORT, NULL, 0));
}

void connect_pair(void)
{
    start_listener("");
    open_client("");
    UNTIL(marks('C'));
    OK(say(&client, "."));
    UNTIL(server.received);
    server.received = server.text[0] = trace[0] = 0;
}

int connect_to_raw(void)
{
    int door = raw_listener(SOCK_STREAM), fd;

    open_client("");
    UNTIL(marks('C'));
    fd = accept(door, NULL, NULL);
    close(door);
    trace[0] = 0;
    return fd;
}

void rearm(struct side *side)
{
    OK(neat_set_operations(ctx, side->flow, side->ops));
}

neat_error_code say(struct side *side, const char *text)
{
    return neat_write(ctx, side->flow, (const unsigned char *)text, (uint32_t)strlen(text), NULL, 0);
}

const char *property(struct side *side, const char *name)
{
    static char text[100];
    size_t size = sizeof text;

    OK(neat_get_property(ctx, side->flow, name, text, &size));
    EQUAL(size, strlen(text));
    return text;
}

static void stop(uv_timer_t *timer)
{
    uv_close((uv_handle_t *)timer, NULL);
    neat_stop_event_loop(ctx);
}

void run_for(int ms)
{
    uv_timer_t timer;

    uv_update_time(neat_get_event_loop(ctx));
    uv_timer_init(neat_get_event_loop(ctx), &timer);
    uv_timer_start(&timer, stop, (uint64_t)ms, 0);
    OK(neat_start_event_loop(ctx, NEAT_RUN_DEFAULT));
}

void free_context(void)
{
    neat_free_ctx(ctx);
    ctx = NULL;
}

void clean_up(void)
{
    free_context();
}
