/* The start of an SMTP server: it greets, and offers STARTTLS.   starttls PORT IDENTITY.pem */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <taps.h>

static taps_error_code reply(struct taps_flow_operations *ops, const char *line)
{
    return taps_write(ops->ctx, ops->flow, (const unsigned char *)line, (uint32_t)strlen(line), NULL, 0);
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    return reply(ops, "220 localhost ESMTP");
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    char line[513] = "", version[16], answer[64];
    uint32_t length;

    if (taps_read(ops->ctx, ops->flow, (unsigned char *)line, sizeof line - 1, &length, NULL, 0) || !length)
        return TAPS_OK;
    int is_secure = !taps_get_property(ops->ctx, ops->flow, "securityProtocol", version, &(size_t){sizeof version});

    if (!strncasecmp(line, "EHLO ", 5) && is_secure) {
        snprintf(answer, sizeof answer, "250 %s is in use", version);
        reply(ops, answer);
    } else if (!strncasecmp(line, "EHLO ", 5)) {
        reply(ops, "250-localhost");
        reply(ops, "250 STARTTLS");
    } else if (!strcasecmp(line, "STARTTLS") && is_secure) {
        reply(ops, "503 TLS has started");
    } else if (!strcasecmp(line, "STARTTLS")) {
        /* The go-ahead leaves in the clear. Nothing that the client has sent behind its command is read. */
        reply(ops, "220 Go ahead");
        taps_start_tls(ops->ctx, ops->flow);
    } else if (!strcasecmp(line, "QUIT")) {
        reply(ops, "221 Bye");
        taps_close(ops->ctx, ops->flow);
    } else {
        reply(ops, "502 Not implemented");
    }
    return TAPS_OK;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return fprintf(stderr, "usage: %s PORT IDENTITY.pem\n", argv[0]), 2;

    const char *properties =
        "{\"startTls\": true, \"framer\": {\"delimiter\": \"\\r\\n\"}, \"recvMsgMaxLen\": 512}";
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected, .on_readable = on_readable};
    int failed = taps_set_property(ctx, listener, properties) ||
                 taps_secure_identity(ctx, listener, argv[2], TAPS_CERT_KEY_PEM) ||
                 taps_set_operations(ctx, listener, &ops) ||
                 taps_accept(ctx, listener, (uint16_t)atoi(argv[1]), NULL, 0) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);

    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
