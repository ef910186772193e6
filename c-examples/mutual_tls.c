/* An HTTPS server that admits only clients with a certificate from one authority, and shows each
 * its own.   mutual_tls PORT IDENTITY.pem AUTHORITY.pem
 *
 * Try: curl --cacert AUTHORITY.pem --cert CLIENT.pem https://localhost:PORT/ */
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    static const unsigned char head[] = "HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\n\r\n";
    static unsigned char chain[65536];
    size_t size = sizeof chain;

    if (taps_get_property(ops->ctx, ops->flow, "peerCertificates", chain, &size) ||
        taps_write(ops->ctx, ops->flow, head, sizeof head - 1, NULL, 0) ||
        taps_write(ops->ctx, ops->flow, chain, (uint32_t)size - 1, NULL, 0))
        return taps_abort(ops->ctx, ops->flow);
    return taps_close(ops->ctx, ops->flow);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return fprintf(stderr, "usage: %s PORT IDENTITY.pem AUTHORITY.pem\n", argv[0]), 2;

    char properties[4200];
    struct taps_ctx *ctx = taps_init_ctx();
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_readable = on_readable};

    /* On a listener, trustAnchors requires client certificates. Refusals show in the log. */
    snprintf(properties, sizeof properties, "{\"transport\": \"TCP\", \"trustAnchors\": \"%s\"}", argv[3]);
    taps_set_log_level(TAPS_LOG_INFO);
    int failed = taps_secure_identity(ctx, listener, argv[2], TAPS_CERT_KEY_PEM) ||
                 taps_set_property(ctx, listener, properties) ||
                 taps_set_operations(ctx, listener, &ops) ||
                 taps_accept(ctx, listener, (uint16_t)atoi(argv[1]), NULL, 0) ||
                 taps_start_event_loop(ctx, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(ctx));
    taps_free_ctx(ctx);
    return failed;
}
