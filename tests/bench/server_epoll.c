/* An echo server on bare epoll: one wait for many sockets, then one read and one write each. */
#include "bench.h"

int main(void)
{
    static char buffer[BUFFER];
    struct epoll_event events[1024];
    struct sockaddr_in address = server_address();
    int epoll = epoll_create1(0), listener = tcp_socket(SOCK_NONBLOCK);

    MUST(!bind(listener, (struct sockaddr *)&address, sizeof address) && !listen(listener, 4096));
    watch(epoll, EPOLL_CTL_ADD, listener, EPOLLIN);
    announce("ready");
    for (;;) {
        int count = epoll_wait(epoll, events, 1024, -1);
        for (int i = 0; i < count; i++) {
            int fd = events[i].data.fd;
            if (fd == listener) {
                while ((fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0)
                    watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN);
                continue;
            }
            ssize_t length = recv(fd, buffer, sizeof buffer, 0);
            if (length <= 0 || send(fd, buffer, (size_t)length, MSG_NOSIGNAL) != length)
                close(fd);
        }
    }
}
