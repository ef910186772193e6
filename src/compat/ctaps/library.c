/* The process-wide loop, and the log. */
#include "layer.h"

static void wind_up_all(struct host *host)
{
    ct_listener_t *listener;
    LIST_FOREACH(listener, &library.listeners, link) {
        host_wind_up(host, &listener->native);
        listener->is_closed = listener->is_finished = true;
    }
    library.open_listeners = 0;
    for (ct_connection_t *connection; (connection = TAILQ_FIRST(&library.live));) {
        if (connection->state == CT_CONN_STATE_CLOSING)
            connection_close_now(connection);
        host_wind_up(host, &connection->native);
        connection_retire(connection);
    }
}

int ct_initialize(void)
{
    if (library.host.taps)
        return 0;
    TAILQ_INIT(&library.live);
    TAILQ_INIT(&library.ready);
    TAILQ_INIT(&library.connecting);
    return host_open(&library.host, wind_up_all) ? 0 : -EMFILE;
}

int ct_start_event_loop(void)
{
    if (!library.host.taps || library.depth) {
        log_say(TAPS_LOG_ERROR, "ct_start_event_loop needs ct_initialize first, and cannot run in a callback");
        return library.depth ? -EBUSY : -EINVAL;
    }
    taps_error_code status = TAPS_OK;
    while (status == TAPS_OK) {
        dispatch_ready_connections();
        listeners_report_closed();
        if (TAILQ_EMPTY(&library.live) && !library.open_listeners && LIST_EMPTY(&library.host.deliveries))
            break;
        status = host_pass(&library.host, TAILQ_EMPTY(&library.ready) ? TAPS_RUN_ONCE : TAPS_RUN_NOWAIT);
    }
    return errno_of(status);
}

int ct_close(void)
{
    if (library.depth)
        return -EBUSY;
    if (library.host.taps)
        host_close(&library.host);
    listeners_discard();
    return 0;
}

static taps_log_level native_level(ct_log_level_enum_t level)
{
    /* libtaps has no fatal errors. */
    return (unsigned)level >= CT_LOG_FATAL ? TAPS_LOG_OFF : TAPS_LOG_TRACE - (int)level;
}

void ct_set_log_level(ct_log_level_enum_t level)
{
    log_set_level(native_level(level));
}

int ct_add_log_file(const char *file_path, ct_log_level_enum_t min_level)
{
    FILE *file = file_path ? fopen(file_path, "ae") : NULL;
    int error = !file_path ? EINVAL : file ? EMFILE : errno;
    if (file && log_add(file, native_level(min_level)))
        return 0;
    log_say(TAPS_LOG_ERROR, "cannot open the log file %s: %s", file_path ? file_path : "NULL", strerror(error));
    errno = error;
    return -1;
}
