/* The benchmarks' work on libtaps. BENCH_HOST and BENCH_PORT move the server away from loopback. */
#include "bench.h"

#include <taps.h>

/* Flows that are being opened at once. */
enum { OPENING = 32 };

struct asker {
    int index;
    uint32_t owed;
    bool has_answer;
};

static struct taps_ctx *ctx;
static struct taps_flow *model, *first;
static struct taps_flow_operations operations;
static struct asker *askers;
static int file, opened, answered, burst = 1;
static uint32_t piece = BUFFER;
static bool reconnects, shares;
static const char *host = "127.0.0.1";
static uint16_t port = PORT;

static uint32_t take(struct taps_flow_operations *ops)
{
    uint32_t length;

    taps_read(ctx, ops->flow, buffer, sizeof buffer, &length, NULL, 0);
    return length;
}

static taps_error_code echo(struct taps_flow_operations *ops)
{
    uint32_t length = take(ops);

    return length ? taps_write(ctx, ops->flow, buffer, length, NULL, 0) : TAPS_OK;
}

static taps_error_code sink(struct taps_flow_operations *ops)
{
    return count(take(ops)), TAPS_OK;
}

static taps_error_code pour(struct taps_flow_operations *ops)
{
    for (uint32_t sent = 0; sent + piece <= BUFFER; sent += piece)
        MUST(!taps_write(ctx, ops->flow, buffer, piece, NULL, 0));
    return TAPS_OK;
}

/* Weak, as an older library that serves as the baseline lacks it. */
#pragma weak taps_write_file

static taps_error_code pour_file(struct taps_flow_operations *ops)
{
    MUST(!taps_write_file(ctx, ops->flow, file, 0, FILE_SIZE));
    return TAPS_OK;
}

static void open_flow(struct asker *asker, struct taps_flow *parent)
{
    struct taps_flow *flow = parent ? taps_clone(ctx, parent, NULL) : taps_copy_flow(ctx, model);

    operations.userData = asker;
    MUST(flow && !taps_set_operations(ctx, flow, &operations));
    MUST(parent || !taps_open(ctx, flow, host, port, NULL, 0));
}

static void open_next(struct taps_flow *parent)
{
    if (opened < flows) {
        askers[opened].index = opened;
        open_flow(&askers[opened++], parent);
    }
}

static taps_error_code ask(struct taps_flow_operations *ops)
{
    ((struct asker *)ops->userData)->owed = (uint32_t)burst * MESSAGE;
    for (int i = 0; i < burst; i++)
        MUST(!taps_write(ctx, ops->flow, buffer, MESSAGE, NULL, 0));
    return TAPS_OK;
}

static taps_error_code hear(struct taps_flow_operations *ops)
{
    struct asker *asker = ops->userData;

    if ((asker->owed -= take(ops)))
        return TAPS_OK;
    count(burst);
    if (!asker->has_answer) {
        asker->has_answer = true;
        open_next(shares ? ops->flow : NULL);
        if (++answered == flows)
            announce("ready");
    }
    if (reconnects)
        return open_flow(asker, NULL), taps_close(ctx, ops->flow);
    /* The last to be opened are the active ones, so that opening is quick. */
    return asker->index >= flows - ACTIVE ? ask(ops) : TAPS_OK;
}

static void request(void)
{
    struct taps_flow *flow = taps_clone(ctx, first, NULL);

    MUST(flow && !taps_set_operations(ctx, flow, &operations));
    MUST(!taps_write(ctx, flow, buffer, MESSAGE, NULL, 0) && !taps_shutdown(ctx, flow));
}

static taps_error_code hear_to_the_end(struct taps_flow_operations *ops)
{
    if (!take(ops))
        count(1), request();
    return TAPS_OK;
}

static taps_error_code begin_requests(struct taps_flow_operations *ops)
{
    first = ops->flow, operations.on_connected = NULL;
    for (int i = 0; i < flows; i++)
        request();
    return announce("ready"), TAPS_OK;
}

static taps_error_code knock(struct taps_flow_operations *ops)
{
    return open_flow(ops->userData, NULL), TAPS_OK;
}

static taps_error_code give_up(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    _exit(1);
}

int main(int argc, char **argv)
{
    begin(argc, argv);
    if (getenv("BENCH_HOST") && getenv("BENCH_PORT"))
        host = getenv("BENCH_HOST"), port = (uint16_t)atoi(getenv("BENCH_PORT"));
    model = taps_new_flow(ctx = taps_init_ctx());
    MUST(argc > 3 && !taps_set_property(ctx, model, argv[3]));
    if (strstr(work, "16"))
        MUST(!taps_set_property(ctx, model, "{\"framer\": \"length32\"}"));
    if (strstr(work, "echo") || strstr(work, "sink")) {
        operations.on_readable = strstr(work, "echo") ? echo : sink;
        MUST(!strstr(argv[3], "security") || !taps_secure_identity(ctx, model, "identity.pem", TAPS_CERT_KEY_PEM));
        MUST(!taps_set_operations(ctx, model, &operations) && !taps_accept(ctx, model, port, NULL, 0));
        announce("ready");
        return taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    }
    MUST(!strstr(argv[3], "security") || !taps_set_property(ctx, model, "{\"trustAnchors\": \"ca.pem\"}"));
    if (strstr(work, "bulk") || is("file")) {
        file = is("file") ? cached_file() : -1;
        piece = is("bulk-udp") ? DATAGRAM : BUFFER;
        operations = (struct taps_flow_operations){.on_writable = file < 0 ? pour : pour_file, .on_error = give_up};
        open_flow(NULL, NULL);
        announce("ready");
    } else if (is("knock")) {
        operations.on_error = knock;
        for (int i = 0; i < flows; i++)
            open_flow(NULL, NULL);
        announce("ready");
    } else if (is("request")) {
        operations = (struct taps_flow_operations){
            .on_connected = begin_requests, .on_readable = hear_to_the_end, .on_error = give_up};
        open_flow(NULL, NULL);
    } else {
        /* ask-streams is ask, on the streams of one connection. */
        burst = is("ask16") ? BURST : 1, reconnects = is("connect"), shares = is("ask-streams");
        operations = (struct taps_flow_operations){.on_connected = ask, .on_readable = hear, .on_error = give_up};
        MUST((askers = calloc((size_t)flows, sizeof *askers)));
        for (int i = 0; i < (shares ? 1 : OPENING); i++)
            open_next(NULL);
    }
    return taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
}
