#include "scene.h"

struct scene scene;
ct_listener_t *listener;
ct_connection_t *client, *server;
char heard[256];
size_t heard_length;

void note(ct_connection_t *connection, char letter)
{
    CHECK(ct_connection_get_callback_context(connection) == &scene);
    CHECK(ct_connection_is_client(connection) != ct_connection_is_server(connection));
    mark(ct_connection_is_client(connection) ? letter : (char)(letter + 'a' - 'A'));
}

static void ready(ct_connection_t *connection)
{
    note(connection, 'R');
    CHECK(ct_connection_is_established(connection) && !ct_connection_is_establishing(connection));
    client = client ? client : connection;
    if (scene.on_ready)
        scene.on_ready(connection);
}

static void end(ct_connection_t *connection, char letter)
{
    note(connection, letter);
    CHECK(ct_connection_is_closed(connection) && !ct_connection_can_send(connection));
    if (!scene.keeps_connections)
        ct_connection_free(connection);
}

static void closed(ct_connection_t *connection) { end(connection, 'Z'); }
static void connection_error(ct_connection_t *connection) { end(connection, 'E'); }
static void sent(ct_connection_t *connection, ct_message_context_t *context) { (void)context, note(connection, 'S'); }

static void send_error(ct_connection_t *connection, ct_message_context_t *context, int reason)
{
    CHECK(context && reason < 0);
    note(connection, 'F');
}

static void establishment_error(ct_connection_t *connection)
{
    CHECK(!connection);
    mark('N');
    ct_listener_close(listener);
}

static void listener_ready(ct_listener_t *made)
{
    CHECK(!ct_listener_is_closed(made) && ct_listener_get_callback_context(made) == trace);
    mark('(');
    listener = made;
}

static void connection_received(ct_listener_t *by, ct_connection_t *connection)
{
    mark('c');
    server = connection;
    if (!scene.keeps_listening)
        ct_listener_close(by);
    if (scene.on_received)
        scene.on_received(connection);
}

static void listener_closed(ct_listener_t *closed_one)
{
    CHECK(ct_listener_is_closed(closed_one));
    mark(')');
    ct_listener_free(closed_one);
    listener = NULL;
}

static void listener_error(ct_listener_t *failed, int error)
{
    CHECK(failed ? error == -EADDRINUSE && ct_listener_get_callback_context(failed) == trace : error == -ENOENT);
    ct_listener_free(failed);
    mark('n');
}

void set_scene(void)
{
    OK(ct_initialize());
    scene.callbacks = (ct_connection_callbacks_t){
        .ready = ready, .closed = closed, .connection_error = connection_error, .sent = sent,
        .establishment_error = establishment_error, .send_error = send_error, .per_connection_context = &scene};
    scene.properties = ct_transport_properties_new();
    if (is("UDP") || is("dtls")) {
        ct_transport_properties_set_reliability(scene.properties, PROHIBIT);
        ct_transport_properties_set_preserve_order(scene.properties, PROHIBIT);
        ct_transport_properties_set_congestion_control(scene.properties, PROHIBIT);
    }
    if (is("QUIC") || is("tls"))
        ct_transport_properties_set_multistreaming(scene.properties, is("QUIC") ? REQUIRE : PROHIBIT);
    if (is("QUIC") || is("tls") || is("dtls")) {
        scene.client_security = ct_security_parameters_new();
        scene.server_security = ct_security_parameters_new();
        OK(ct_security_parameters_set_verification(scene.client_security, true, "ca.pem"));
        OK(ct_security_parameters_add_server_certificate(scene.server_security, "cert.pem", "key.pem"));
    }
}

static __typeof__(&ct_preconnection_new) maker(void)
{
    return scene.is_unprotected ? ct_preconnection_new_unprotected : ct_preconnection_new;
}

ct_preconnection_t *client_preconnection(void)
{
    ct_remote_endpoint_t *remote = ct_remote_endpoint_new();

    OK(ct_remote_endpoint_with_ipv4(remote, inet_addr("127.0.0.1")));
    ct_remote_endpoint_with_port(remote, PORT);
    const ct_remote_endpoint_t *remotes[] = {remote};
    ct_preconnection_t *preconnection = maker()(NULL, 0, remotes, 1, scene.properties, scene.client_security);
    ct_remote_endpoint_free(remote);
    return preconnection;
}

void initiate(void)
{
    ct_preconnection_t *preconnection = client_preconnection();

    OK(ct_preconnection_initiate(preconnection, &scene.callbacks));
    ct_preconnection_free(preconnection);
}

void start_listener(void)
{
    ct_listener_callbacks_t callbacks = {listener_ready, connection_received, listener_error, listener_closed, trace};
    ct_local_endpoint_t *local = ct_local_endpoint_new();

    ct_local_endpoint_with_port(local, PORT);
    const ct_local_endpoint_t *locals[] = {local};
    ct_preconnection_t *preconnection = maker()(locals, 1, NULL, 0, scene.properties, scene.server_security);
    ct_local_endpoint_free(local);
    OK(ct_preconnection_listen(preconnection, &callbacks, &scene.callbacks));
    ct_preconnection_free(preconnection);
}

void play(void)
{
    start_listener();
    CHECK(listener);
    initiate();
    ct_start_event_loop();
}

int say_with(ct_connection_t *connection, const char *text, void (*set)(ct_message_context_t *, bool))
{
    ct_message_t *message = ct_message_new_with_content(text, strlen(text));
    ct_message_context_t *context = ct_message_context_new();

    if (set)
        set(context, true);
    int result = set ? ct_send_message_full(connection, message, context) : ct_send_message(connection, message);
    ct_message_context_free(context);
    ct_message_free(message);
    return result;
}

int say(ct_connection_t *connection, const char *text)
{
    return say_with(connection, text, NULL);
}

static void received(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context)
{
    size_t length = ct_message_get_length(message);

    note(connection, 'M');
    CHECK(ct_message_context_get_receive_context(context) == heard);
    CHECK(ct_message_context_get_local_endpoint(context) == ct_connection_get_active_local_endpoint(connection));
    CHECK(ct_message_context_get_remote_endpoint(context) == ct_connection_get_active_remote_endpoint(connection));
    heard_length += length;
    if (strlen(heard) + length + 1 < sizeof heard)
        strcat(strncat(heard, ct_message_get_content(message), length), "|");
    if (scene.on_message)
        scene.on_message(connection);
}

static void receive_error(ct_connection_t *connection, ct_message_context_t *context, const char *reason)
{
    CHECK(context && *reason);
    note(connection, 'X');
}

void hear(ct_connection_t *connection)
{
    OK(ct_receive_message(connection, &(ct_receive_callbacks_t){received, receive_error, heard}));
}

const char *only(const char *letters)
{
    static char kept[sizeof trace];
    size_t count = 0;

    for (const char *at = trace; *at; at++)
        if (strchr(letters, *at))
            kept[count++] = *at;
    kept[count] = '\0';
    return kept;
}

void clean_up(void)
{
    ct_transport_properties_free(scene.properties);
    ct_security_parameters_free(scene.client_security);
    ct_security_parameters_free(scene.server_security);
    OK(ct_close());
}
