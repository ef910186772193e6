/* A custom framer, for netstrings ("5:hello,"). Sends each WORD as a message, and prints the answers.
 *   framer HOST PORT WORD... */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <taps.h>

static taps_error_code encode(struct taps_framing *framing, void *state, const unsigned char *message,
                              size_t length, const char *metadata)
{
    char prefix[24];

    (void)state, (void)metadata;
    taps_framer_send(framing, (unsigned char *)prefix, (size_t)sprintf(prefix, "%zu:", length));
    taps_framer_send(framing, message, length);
    return taps_framer_send(framing, (const unsigned char *)",", 1);
}

static taps_error_code decode(struct taps_framing *framing, void *state, const unsigned char *bytes,
                              size_t length, size_t *count)
{
    size_t digits = 0, size = 0;

    (void)state;
    while (digits < length && digits < 9 && bytes[digits] >= '0' && bytes[digits] <= '9')
        size = 10 * size + (size_t)(bytes[digits++] - '0');
    if (digits == length)
        return TAPS_ERROR_WOULD_BLOCK;
    if (!digits || bytes[digits] != ':')
        return taps_framer_fail(framing, "a netstring must start with its length and a colon");
    /* Told the size, libtaps holds it against recvMsgMaxLen and calls again when it is all there. */
    *count = digits + 1 + size + 1;
    if (length < *count)
        return TAPS_ERROR_WOULD_BLOCK;
    if (bytes[*count - 1] != ',')
        return taps_framer_fail(framing, "a netstring must end with a comma");
    return taps_framer_deliver(framing, bytes + digits + 1, size, NULL);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    static unsigned char message[65536];
    uint32_t length;
    TAPS_OPTARGS_DECLARE(1);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);

    if (taps_read(ops->ctx, ops->flow, message, sizeof message, &length, TAPS_OPTARGS, 1) == TAPS_OK &&
        !TAPS_OPTARGS[0].value.integer)
        printf("%.*s\n", (int)length, (char *)message);
    return TAPS_OK;
}

static taps_error_code on_error(struct taps_flow_operations *ops)
{
    fprintf(stderr, "%s\n", taps_last_error(ops->ctx));
    return *(int *)ops->userData = 1;
}

int main(int argc, char **argv)
{
    if (argc < 4)
        return fprintf(stderr, "usage: %s HOST PORT WORD...\n", argv[0]), 2;

    int lost = 0;
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *flow = taps_new_flow(ctx);
    struct taps_framer netstrings = {.size = sizeof netstrings, .send = encode, .receive = decode};
    struct taps_flow_operations ops = {.userData = &lost, .on_readable = on_readable, .on_error = on_error};

    int failed = taps_set_property(ctx, flow, "{\"preserveMsgBoundaries\": true, \"recvMsgMaxLen\": 65536}") ||
                 taps_add_framer(ctx, flow, &netstrings) || taps_set_operations(ctx, flow, &ops) ||
                 taps_open(ctx, flow, argv[1], (uint16_t)atoi(argv[2]), NULL, 0);
    for (int i = 3; i < argc && !failed; i++)
        failed = taps_write(ctx, flow, (unsigned char *)argv[i], (uint32_t)strlen(argv[i]), NULL, 0);
    failed = failed || taps_shutdown(ctx, flow) || taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed || lost;
}
