/* What the benchmark programs share. A server prints "ready" once it listens. */
#ifndef BENCH_H
#define BENCH_H

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { PORT = 7000, BUFFER = 65536 };

#define MUST(condition) ((condition) ? (void)0 : (perror(__FILE__ ": " #condition), exit(1)))

static inline struct sockaddr_in server_address(void)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(PORT), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

static inline int tcp_socket(int flags)
{
    int fd = socket(AF_INET, SOCK_STREAM | flags, 0), on = 1;

    MUST(fd >= 0 && !setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on));
    MUST(!setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on));
    return fd;
}

static inline void watch(int epoll, int action, int fd, unsigned events)
{
    MUST(!epoll_ctl(epoll, action, fd, &(struct epoll_event){.events = events, .data.fd = fd}));
}

static inline double seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static inline void announce(const char *word)
{
    MUST(puts(word) >= 0 && !fflush(stdout));
}

#endif
