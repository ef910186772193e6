/* The benchmarks' work on msquic: echo, sink, bulk and request, with one worker on the core that it has. */
#include "bench.h"

#define QUIC_API_ENABLE_PREVIEW_FEATURES
#include <msquic.h>
#include <sched.h>

/* Sends are not copied, so this many keep the window full. */
enum { BULK_SENDS = 64, WINDOW = 4 << 20, MOST_STREAMS = 4096 };

static const QUIC_API_TABLE *api;
static HQUIC configuration, client;
static const QUIC_BUFFER alpn = {4, (uint8_t *)"taps"}, message = {MESSAGE, buffer}, piece = {BUFFER, buffer};

#define SUCCEED(call) MUST(QUIC_SUCCEEDED(call))

static void send_back(HQUIC stream, const QUIC_STREAM_EVENT *event)
{
    QUIC_BUFFER *copy = malloc(sizeof *copy + event->RECEIVE.TotalBufferLength);

    *copy = (QUIC_BUFFER){0, (uint8_t *)(copy + 1)};
    for (const QUIC_BUFFER *part = event->RECEIVE.Buffers; copy->Length < event->RECEIVE.TotalBufferLength; part++)
        memcpy(copy->Buffer + copy->Length, part->Buffer, part->Length), copy->Length += part->Length;
    bool is_last = event->RECEIVE.Flags & QUIC_RECEIVE_FLAG_FIN;
    SUCCEED(api->StreamSend(stream, copy, 1, is_last ? QUIC_SEND_FLAG_FIN : QUIC_SEND_FLAG_NONE, copy));
}

static QUIC_STATUS serve(HQUIC stream, void *is_sink, QUIC_STREAM_EVENT *event)
{
    if (event->Type == QUIC_STREAM_EVENT_RECEIVE)
        is_sink ? count((long)event->RECEIVE.TotalBufferLength) : send_back(stream, event);
    else if (event->Type == QUIC_STREAM_EVENT_SEND_COMPLETE)
        free(event->SEND_COMPLETE.ClientContext);
    else if (event->Type == QUIC_STREAM_EVENT_SHUTDOWN_COMPLETE)
        api->StreamClose(stream);
    return QUIC_STATUS_SUCCESS;
}

static QUIC_STATUS pour(HQUIC stream, void *context, QUIC_STREAM_EVENT *event)
{
    if (event->Type == QUIC_STREAM_EVENT_SEND_COMPLETE)
        SUCCEED(api->StreamSend(stream, &piece, 1, QUIC_SEND_FLAG_NONE, context));
    return QUIC_STATUS_SUCCESS;
}

static void request(void);

static QUIC_STATUS hear(HQUIC stream, void *context, QUIC_STREAM_EVENT *event)
{
    (void)context;
    if (event->Type == QUIC_STREAM_EVENT_PEER_SEND_SHUTDOWN)
        count(1), request();
    else if (event->Type == QUIC_STREAM_EVENT_SHUTDOWN_COMPLETE)
        api->StreamClose(stream);
    return QUIC_STATUS_SUCCESS;
}

static void request(void)
{
    HQUIC stream;

    SUCCEED(api->StreamOpen(client, QUIC_STREAM_OPEN_FLAG_NONE, hear, NULL, &stream));
    SUCCEED(api->StreamSend(stream, &message, 1, QUIC_SEND_FLAG_START | QUIC_SEND_FLAG_FIN, NULL));
}

static void begin_work(void)
{
    HQUIC stream;

    if (is("bulk")) {
        SUCCEED(api->StreamOpen(client, QUIC_STREAM_OPEN_FLAG_NONE, pour, NULL, &stream));
        for (int i = 0; i < BULK_SENDS; i++)
            SUCCEED(api->StreamSend(stream, &piece, 1, QUIC_SEND_FLAG_START, NULL));
    } else {
        for (int i = 0; i < flows; i++)
            request();
    }
    announce("ready");
}

static QUIC_STATUS follow(HQUIC connection, void *context, QUIC_CONNECTION_EVENT *event)
{
    (void)context;
    if (event->Type == QUIC_CONNECTION_EVENT_CONNECTED && connection == client)
        begin_work();
    else if (event->Type == QUIC_CONNECTION_EVENT_PEER_STREAM_STARTED)
        api->SetCallbackHandler(event->PEER_STREAM_STARTED.Stream, serve, is("sink") ? buffer : NULL);
    else if (event->Type == QUIC_CONNECTION_EVENT_SHUTDOWN_COMPLETE)
        connection == client ? exit(1) : api->ConnectionClose(connection);
    return QUIC_STATUS_SUCCESS;
}

static QUIC_STATUS admit(HQUIC listener, void *context, QUIC_LISTENER_EVENT *event)
{
    (void)listener;
    if (event->Type != QUIC_LISTENER_EVENT_NEW_CONNECTION)
        return QUIC_STATUS_SUCCESS;
    api->SetCallbackHandler(event->NEW_CONNECTION.Connection, follow, context);
    return api->ConnectionSetConfiguration(event->NEW_CONNECTION.Connection, configuration);
}

static HQUIC start(bool is_server)
{
    QUIC_GLOBAL_EXECUTION_CONFIG cores = {.ProcessorCount = 1, .ProcessorList = {(uint16_t)sched_getcpu()}};
    QUIC_SETTINGS settings = {
        .IsSet = {.PeerBidiStreamCount = 1, .SendBufferingEnabled = 1, .StreamRecvWindowDefault = 1, .MinimumMtu = 1},
        .PeerBidiStreamCount = MOST_STREAMS, .StreamRecvWindowDefault = WINDOW, .MinimumMtu = 1500};
    QUIC_CREDENTIAL_CONFIG credentials = {
        .Flags = QUIC_CREDENTIAL_FLAG_SET_ALLOWED_CIPHER_SUITES,
        .AllowedCipherSuites = QUIC_ALLOWED_CIPHER_SUITE_AES_128_GCM_SHA256};
    QUIC_CERTIFICATE_FILE identity = {"identity.pem", "identity.pem"};
    HQUIC registration;

    if (is_server) {
        credentials.Type = QUIC_CREDENTIAL_TYPE_CERTIFICATE_FILE, credentials.CertificateFile = &identity;
    } else {
        credentials.Flags |= QUIC_CREDENTIAL_FLAG_CLIENT | QUIC_CREDENTIAL_FLAG_SET_CA_CERTIFICATE_FILE |
                             QUIC_CREDENTIAL_FLAG_USE_TLS_BUILTIN_CERTIFICATE_VALIDATION;
        credentials.CaCertificateFile = "ca.pem";
    }
    SUCCEED(MsQuicOpen2(&api));
    SUCCEED(api->SetParam(NULL, QUIC_PARAM_GLOBAL_EXECUTION_CONFIG, sizeof cores, &cores));
    SUCCEED(api->RegistrationOpen(NULL, &registration));
    SUCCEED(api->ConfigurationOpen(registration, &alpn, 1, &settings, sizeof settings, NULL, &configuration));
    SUCCEED(api->ConfigurationLoadCredential(configuration, &credentials));
    return registration;
}

int main(int argc, char **argv)
{
    begin(argc, argv);
    bool is_server = is("echo") || is("sink");
    HQUIC registration = start(is_server), listener;
    QUIC_ADDR address = {.Ipv4 = server_address()};

    if (is_server) {
        SUCCEED(api->ListenerOpen(registration, admit, NULL, &listener));
        SUCCEED(api->ListenerStart(listener, &alpn, 1, &address));
        announce("ready");
    } else {
        SUCCEED(api->ConnectionOpen(registration, follow, NULL, &client));
        SUCCEED(api->ConnectionStart(client, configuration, QUIC_ADDRESS_FAMILY_INET, "localhost", PORT));
    }
    for (;;)
        pause();
}
