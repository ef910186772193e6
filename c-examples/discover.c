/* Finds services by multicast and broadcast, and then talks to each from the same port.
 *
 *     discover INTERFACE PORT NAME      is a service called NAME
 *     discover INTERFACE PORT           looks for services for a second */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <taps.h>

#define GROUP "239.255.77.77"

static const char *name;

static taps_error_code say(struct taps_ctx *ctx, struct taps_flow *flow, const char *text)
{
    return taps_write(ctx, flow, (const unsigned char *)text, (uint32_t)strlen(text), NULL, 0);
}

static const char *hear(struct taps_flow_operations *ops)
{
    static unsigned char datagram[65536];
    uint32_t length = 0;

    taps_read(ops->ctx, ops->flow, datagram, sizeof datagram - 1, &length, NULL, 0);
    datagram[length] = '\0';
    return (const char *)datagram;
}

/* Whichever way a question came, the answer goes to its sender alone. */
static taps_error_code on_question(struct taps_flow_operations *ops)
{
    const char *question = hear(ops);

    if (!strcmp(question, "anyone?"))
        return say(ops->ctx, ops->flow, "here");
    return strcmp(question, "name?") ? TAPS_OK : say(ops->ctx, ops->flow, name);
}

/* Each service that answers is an accepted flow. It may answer both queries, so userData counts. */
static taps_error_code on_answer(struct taps_flow_operations *ops)
{
    char address[64];
    size_t size = sizeof address;
    const char *answer = hear(ops);

    if (!strcmp(answer, "here") && !ops->userData) {
        ops->userData = ops;
        return say(ops->ctx, ops->flow, "name?");
    }
    if (strcmp(answer, "here") && !taps_get_property(ops->ctx, ops->flow, "remoteAddress", address, &size)) {
        for (const char *letter = answer; *letter; letter++)
            putchar(*letter >= ' ' && *letter <= '~' ? *letter : '?');
        printf(" at %s\n", address);
    }
    return TAPS_OK;
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return TAPS_OK;
}

static void stop(struct taps_ctx *ctx, void *arg)
{
    (void)arg;
    taps_stop_event_loop(ctx);
}

static int search(struct taps_ctx *ctx, struct taps_flow *listener, const char *properties, uint16_t port)
{
    static const char *const everyone[] = {GROUP, "255.255.255.255"};
    struct taps_flow_operations ops = {.on_readable = on_answer, .on_error = on_error};
    char same_port[32];
    int64_t own;
    size_t size = sizeof own;

    if (taps_set_operations(ctx, listener, &ops) || taps_accept(ctx, listener, 0, NULL, 0) ||
        taps_get_property(ctx, listener, "port", &own, &size))
        return 1;
    snprintf(same_port, sizeof same_port, "{\"localPort\": %d}", (int)own);
    for (int i = 0; i < 2; i++) {
        struct taps_flow *query = taps_new_flow(ctx);
        if (taps_set_property(ctx, query, properties) || taps_set_property(ctx, query, same_port) ||
            taps_set_operations(ctx, query, &ops) || taps_open(ctx, query, everyone[i], port, NULL, 0) ||
            say(ctx, query, "anyone?"))
            return 1;
    }
    return taps_start_timer(ctx, 1000, 0, stop, NULL, NULL);
}

static int serve(struct taps_ctx *ctx, struct taps_flow *listener, uint16_t port)
{
    return taps_set_property(ctx, listener, "{\"local_ips\": [\"0.0.0.0\", \"" GROUP "\"]}") ||
           taps_set_operations(ctx, listener, &(struct taps_flow_operations){.on_readable = on_question}) ||
           taps_accept(ctx, listener, port, NULL, 0);
}

int main(int argc, char **argv)
{
    char properties[128];

    if (argc < 3 || strlen(argv[1]) > 15 || strpbrk(argv[1], "\"\\"))
        return fprintf(stderr, "usage: %s INTERFACE PORT [NAME]\n", argv[0]), 2;
    snprintf(properties, sizeof properties, "{\"transport\": \"UDP\", \"interface\": \"%s\"}", argv[1]);
    name = argv[3];

    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    uint16_t port = (uint16_t)atoi(argv[2]);
    int failed = taps_set_property(ctx, listener, properties) ||
                 (name ? serve(ctx, listener, port) : search(ctx, listener, properties, port)) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
