// consumer IDENTITY PROPERTIES: sends itself a message, while it uses an OpenSSL of its own.
#include <openssl/ssl.h>
#include <taps.h>

#include <iostream>
#include <memory>
#include <string>

static taps_error_code print_and_stop(taps_flow_operations *ops)
{
    unsigned char buffer[100];
    char transport[20];
    size_t size = sizeof transport;
    uint32_t length;

    if (!taps_read(ops->ctx, ops->flow, buffer, sizeof buffer, &length, nullptr, 0) &&
        !taps_get_property(ops->ctx, ops->flow, "transport", transport, &size))
        std::cout << std::string(buffer, buffer + length) << " over " << transport << '\n';
    taps_stop_event_loop(ops->ctx);
    return TAPS_OK;
}

int main(int, char **argv)
{
    std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> own(SSL_CTX_new(TLS_method()), SSL_CTX_free);
    std::unique_ptr<taps_ctx, decltype(&taps_free_ctx)> context(taps_init_ctx(), taps_free_ctx);
    taps_ctx *ctx = context.get();
    taps_flow *listener = taps_new_flow(ctx), *client = taps_new_flow(ctx);
    taps_flow_operations ops{};

    ops.on_readable = print_and_stop;
    if (taps_secure_identity(ctx, listener, argv[1], TAPS_CERT_KEY_PEM) || taps_set_property(ctx, listener, argv[2]) ||
        taps_set_operations(ctx, listener, &ops) || taps_accept(ctx, listener, 7000, nullptr, 0) ||
        taps_set_property(ctx, client, "{verification: false}") || taps_set_property(ctx, client, argv[2]) ||
        taps_open(ctx, client, "127.0.0.1", 7000, nullptr, 0) ||
        taps_write(ctx, client, reinterpret_cast<const unsigned char *>("hello"), 5, nullptr, 0) ||
        taps_start_event_loop(ctx, TAPS_RUN_DEFAULT))
        std::cout << taps_last_error(ctx) << '\n';
    return SSL_CTX_use_certificate_chain_file(own.get(), argv[1]) != 1 ||
           std::string(OpenSSL_version(OPENSSL_VERSION)).rfind("OpenSSL", 0) != 0;
}
