/* ctaps_sender ANCHORS SIZE: sends SIZE bytes to port 7000, closes, and exits at once. "" means no security. */
#include <ctaps.h>
#include <stdlib.h>

static size_t size;

static void send_close_and_exit(ct_connection_t *connection)
{
    int result = ct_send_message(connection, ct_message_new_with_content((char *)calloc(1, size), size));

    ct_connection_close(connection);
    exit(result);
}

int main(int argc, char **argv)
{
    static ct_connection_callbacks_t callbacks;
    ct_remote_endpoint_t *remote = ct_remote_endpoint_new();
    const ct_remote_endpoint_t *remotes[] = {remote};
    ct_security_parameters_t *security = *argv[1] ? ct_security_parameters_new() : NULL;

    size = (size_t)atoi(argv[argc - 1]);
    callbacks.ready = send_close_and_exit;
    ct_initialize();
    ct_remote_endpoint_with_hostname(remote, "localhost");
    ct_remote_endpoint_with_port(remote, 7000);
    ct_security_parameters_set_verification(security, true, argv[1]);
    ct_preconnection_initiate(ct_preconnection_new(NULL, 0, remotes, 1, NULL, security), &callbacks);
    ct_start_event_loop();
    return 99;
}
