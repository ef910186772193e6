/* The one client for every echo server.   load FLOWS ROUND_TRIPS
 *
 * It connects, has one message echoed on each flow, and prints "ready". After a line on standard
 * input it keeps one 64-byte message in flight on every flow, and prints "done" at the end. */
#include "bench.h"

static const char message[64] = "Transport Services";

static void send_message(int fd)
{
    MUST(send(fd, message, sizeof message, 0) == sizeof message);
}

static void receive_message(int fd)
{
    char reply[sizeof message];

    MUST(recv(fd, reply, sizeof reply, MSG_WAITALL) == sizeof reply);
    MUST(!memcmp(reply, message, sizeof reply));
}

int main(int argc, char **argv)
{
    MUST(argc == 3);
    struct sockaddr_in address = server_address();
    struct epoll_event events[1024];
    int flows = atoi(argv[1]), epoll = epoll_create1(0), *fds = calloc((size_t)flows, sizeof *fds);
    long total = atol(argv[2]), sent = 0;

    for (int i = 0; i < flows; i++) {
        MUST(!connect(fds[i] = tcp_socket(0), (struct sockaddr *)&address, sizeof address));
        watch(epoll, EPOLL_CTL_ADD, fds[i], EPOLLIN);
        send_message(fds[i]);
        receive_message(fds[i]);
    }
    announce("ready");
    MUST(getchar() == '\n');
    for (; sent < flows && sent < total; sent++)
        send_message(fds[sent]);
    for (long received = 0; received < total;) {
        int count = epoll_wait(epoll, events, 1024, -1);
        for (int i = 0; i < count; i++, received++) {
            receive_message(events[i].data.fd);
            if (sent++ < total)
                send_message(events[i].data.fd);
        }
    }
    announce("done");
    return getchar() != EOF;
}
