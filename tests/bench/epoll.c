/* The benchmarks' work on bare epoll: one wait for many sockets, then one read and one write each. */
#include "bench.h"

#include <sys/ioctl.h>
#include <sys/sendfile.h>

static struct sockaddr_in address;
static int epoll;

static void serve(bool echoes)
{
    struct epoll_event events[1024];
    int listener = tcp_socket(SOCK_NONBLOCK);

    MUST(!bind(listener, (struct sockaddr *)&address, sizeof address) && !listen(listener, 4096));
    watch(epoll, EPOLL_CTL_ADD, listener, EPOLLIN);
    announce("ready");
    for (;;) {
        int ready = epoll_wait(epoll, events, 1024, -1);
        for (int i = 0; i < ready; i++) {
            int fd = events[i].data.fd;
            if (fd == listener) {
                while ((fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0)
                    watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN);
                continue;
            }
            ssize_t length = recv(fd, buffer, sizeof buffer, 0);
            while (!echoes && length == BUFFER)
                count(length), length = recv(fd, buffer, sizeof buffer, 0);
            if (length > 0 && !echoes)
                count(length);
            else if (length > 0 ? send(fd, buffer, (size_t)length, MSG_NOSIGNAL) != length : !length || errno != EAGAIN)
                close(fd);
        }
    }
}

static int dial(void)
{
    int fd = tcp_socket(0);

    MUST(!connect(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

static void ask(int fd)
{
    MUST(send(fd, buffer, MESSAGE, 0) == MESSAGE);
}

static void hear(int fd)
{
    char reply[MESSAGE];

    MUST(recv(fd, reply, MESSAGE, MSG_WAITALL) == MESSAGE && !memcmp(reply, buffer, MESSAGE));
    count(1);
}

static void keep_asking(void)
{
    struct epoll_event events[ACTIVE];

    for (int i = 0; i < flows; i++) {
        int fd = dial();
        ask(fd), hear(fd);
        if (i >= flows - ACTIVE)
            watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN), ask(fd);
    }
    announce("ready");
    for (;;)
        for (int ready = epoll_wait(epoll, events, ACTIVE, -1), i = 0; i < ready; i++)
            hear(events[i].data.fd), ask(events[i].data.fd);
}

enum stage { CONNECTING, ASKING, CLOSING };

static void start_connection(void)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);

    MUST(fd >= 0 && !setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)));
    MUST(!connect(fd, (struct sockaddr *)&address, sizeof address) || errno == EINPROGRESS);
    watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN | EPOLLOUT | EPOLLET);
}

/* The least that a close with the promise of taps_close takes: it shuts down, awaits the peer's end of
 * data, and checks that all was acknowledged. */
static void keep_connecting(void)
{
    static enum stage stages[4096];
    struct epoll_event events[ACTIVE];

    MUST(flows <= 1000);
    for (int i = 0; i < flows; i++)
        start_connection();
    for (announce("ready");;)
        for (int ready = epoll_wait(epoll, events, ACTIVE, -1), i = 0; i < ready; i++) {
            int fd = events[i].data.fd, left;
            if (stages[fd] == CONNECTING) {
                ask(fd), stages[fd] = ASKING;
            } else if (stages[fd] == ASKING && events[i].events & EPOLLIN) {
                hear(fd), start_connection();
                MUST(!shutdown(fd, SHUT_WR));
                stages[fd] = CLOSING;
            } else if (events[i].events & EPOLLIN) {
                MUST(!recv(fd, buffer, sizeof buffer, 0) && !ioctl(fd, TIOCOUTQ, &left) && !left);
                close(fd), stages[fd] = CONNECTING;
            }
        }
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* The work "latency" prints the median and the 99th percentile on one flow, in microseconds. */
static void time_round_trips(void)
{
    enum { TRIPS = 10000 };
    static double times[TRIPS];
    int fd = dial();

    for (int i = 0; i < TRIPS; i++) {
        double start = seconds();
        ask(fd), hear(fd);
        times[i] = (seconds() - start) * 1e6;
    }
    qsort(times, TRIPS, sizeof *times, compare);
    printf("ready\n%f %f\n", times[TRIPS / 2], times[TRIPS * 99 / 100]);
}

int main(int argc, char **argv)
{
    begin(argc, argv);
    address = server_address(), epoll = epoll_create1(0);
    if (is("echo") || is("sink")) {
        serve(is("echo"));
    } else if (is("ask")) {
        keep_asking();
    } else if (is("connect")) {
        keep_connecting();
    } else if (is("file")) {
        int file = cached_file(), fd = dial();
        off_t offset = 0;
        for (announce("ready"); sendfile(fd, file, &offset, FILE_SIZE) > 0;)
            offset %= FILE_SIZE;
    } else if (is("latency")) {
        time_round_trips();
    } else {
        int fd = dial();
        MUST(is("bulk"));
        for (announce("ready"); send(fd, buffer, BUFFER, MSG_NOSIGNAL) > 0;)
            continue;
    }
    fflush(stdout);
    _exit(0);
}
