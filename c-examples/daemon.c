/* A web server over TLS and QUIC, with workers, that never drops a client.
 *
 *     daemon PORT IDENTITY.pem [WORKERS [PROPERTIES]]
 *
 * SIGHUP reloads the identity. SIGTERM lets the clients finish, and exits. SIGUSR2 starts a successor on
 * the same sockets, which sends SIGTERM once it serves. With LISTEN_FDS, as from systemd, PORT is unused. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <taps.h>
#include <unistd.h>

#define FIRST_INHERITED 3
#define MOST 64

static struct taps_ctx *ctx;
static struct taps_flow *listener;
static const char *identity;
static sigset_t signals;
static int sockets[MOST], socket_count;

static int complain(void)
{
    fprintf(stderr, "%s\n", taps_last_error(ctx));
    return 1;
}

/* A request ends with an empty line. userData counts the line ends in a row. */
static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    unsigned char request[4096];
    char reply[128];
    uint32_t length;
    uintptr_t ends = (uintptr_t)ops->userData;

    if (taps_read(ctx, ops->flow, request, sizeof request, &length, NULL, 0))
        return TAPS_OK;
    for (uint32_t i = 0; i < length && ends < 2; i++)
        ends = request[i] == '\n' ? ends + 1 : request[i] == '\r' ? ends : 0;
    ops->userData = (void *)ends;
    if (ends < 2)
        return TAPS_OK;
    int size = snprintf(reply, sizeof reply, "HTTP/1.0 200 OK\r\n\r\nworker %d of %d\n", getpid(), getppid());
    if (taps_write(ctx, ops->flow, (unsigned char *)reply, (uint32_t)size, NULL, 0))
        return taps_abort(ctx, ops->flow);
    return taps_close(ctx, ops->flow);
}

static void on_signal(struct taps_ctx *ctx, int fd, int events, void *arg)
{
    struct signalfd_siginfo signal;

    (void)events, (void)arg;
    if (read(fd, &signal, sizeof signal) != sizeof signal)
        return;
    /* If the new file is bad, the old identity stays. */
    if (signal.ssi_signo == SIGHUP && taps_secure_identity(ctx, listener, identity, TAPS_CERT_KEY_PEM))
        complain();
    if (signal.ssi_signo == SIGTERM || signal.ssi_signo == SIGINT) {
        /* With the listener and the watch gone, the loop returns after the last flow. */
        taps_drain(ctx, listener);
        taps_watch_fd(ctx, fd, 0, NULL, NULL);
    }
}

static int work(void)
{
    int fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    int failed = (taps_watch_fd(ctx, fd, TAPS_WATCH_READ, on_signal, NULL) ||
                  taps_start_event_loop(ctx, TAPS_RUN_DEFAULT)) && complain();

    taps_free_ctx(ctx);
    return failed;
}

static int number_from(const char *variable)
{
    return getenv(variable) ? atoi(getenv(variable)) : 0;
}

static void export_number(const char *variable, int number)
{
    char text[16];

    snprintf(text, sizeof text, "%d", number);
    setenv(variable, text, 1);
}

static taps_error_code start_listening(uint16_t port)
{
    int count = number_from("LISTEN_PID") == getpid() ? number_from("LISTEN_FDS") : 0, fds[MOST];

    if (count < 1 || count > MOST)
        return taps_accept(ctx, listener, port, NULL, 0);
    for (int i = 0; i < count; i++)
        fds[i] = FIRST_INHERITED + i;
    return taps_adopt(ctx, listener, fds, (size_t)count);
}

static taps_error_code find_sockets(void)
{
    char list[1024];
    size_t size = sizeof list;
    taps_error_code status = taps_get_property(ctx, listener, "socketDescriptors", list, &size);

    for (char *fd = status ? NULL : strtok(list, "[], "); fd && socket_count < MOST; fd = strtok(NULL, "[], "))
        sockets[socket_count++] = atoi(fd);
    return status;
}

/* Hands the sockets over as systemd does. If the successor fails to start, this server goes on. */
static void start_successor(char **argv)
{
    if (fork())
        return;
    /* First out of the way, as some may be where others are to go. */
    for (int i = 0; i < socket_count; i++)
        sockets[i] = fcntl(sockets[i], F_DUPFD_CLOEXEC, FIRST_INHERITED + socket_count);
    for (int i = 0; i < socket_count; i++)
        dup2(sockets[i], FIRST_INHERITED + i);
    export_number("LISTEN_FDS", socket_count);
    export_number("LISTEN_PID", getpid());
    export_number("PREDECESSOR", getppid());
    execvp(argv[0], argv);
    perror(argv[0]);
    _exit(1);
}

/* The parent never runs the loop, so no client comes to it. It returns after the last worker. */
static int supervise(pid_t *workers, int count, char **argv)
{
    int failed = 0, status;

    for (int left = count; left;) {
        int signal = sigwaitinfo(&signals, NULL);
        if (signal == SIGUSR2)
            start_successor(argv);
        for (int i = 0; i < count; i++)
            if (workers[i] > 0 && (signal == SIGHUP || signal == SIGTERM || signal == SIGINT))
                kill(workers[i], signal);
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;)
            for (int i = 0; i < count; i++)
                if (workers[i] == ended)
                    workers[i] = 0, failed |= status != 0, left--;
    }
    return failed;
}

int main(int argc, char **argv)
{
    pid_t workers[MOST];
    int count = argc > 3 ? atoi(argv[3]) : 2, started = 0;
    struct taps_flow_operations ops = {.on_readable = on_readable};

    if (argc < 3 || count < 1 || count > MOST)
        return fprintf(stderr, "usage: %s PORT IDENTITY.pem [WORKERS [PROPERTIES]]\n", argv[0]), 2;
    for (const int *signal = (int[]){SIGHUP, SIGINT, SIGTERM, SIGUSR2, SIGCHLD, 0}; *signal; signal++)
        sigaddset(&signals, *signal);
    sigprocmask(SIG_BLOCK, &signals, NULL);

    identity = argv[2];
    ctx = taps_init_ctx();
    listener = taps_new_flow(ctx);
    /* The timeout keeps a silent client from holding up the end. */
    if (taps_set_property(ctx, listener, "{\"security\": true, \"idleTimeout\": \"30s\"}") ||
        taps_set_property(ctx, listener, argc > 4 ? argv[4] : "{}") ||
        taps_secure_identity(ctx, listener, identity, TAPS_CERT_KEY_PEM) ||
        taps_set_operations(ctx, listener, &ops) || start_listening((uint16_t)atoi(argv[1])) || find_sockets())
        return complain();

    while (started < count && (workers[started] = fork()) > 0)
        started++;
    if (started < count && workers[started] == 0)
        return work();
    if (started < count)
        perror("fork");
    if (started && number_from("PREDECESSOR") == getppid())
        kill(getppid(), SIGTERM);
    printf("%d serves with %d workers\n", getpid(), started);
    fflush(stdout);

    int failed = supervise(workers, started, argv) || !started;
    taps_free_ctx(ctx);
    return failed;
}
