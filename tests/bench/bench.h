/* What the benchmark programs share. Each is run as
 *
 *   PROGRAM WORK [FLOWS [PROPERTIES]]
 *
 * in a folder with ca.pem and identity.pem. It prints "ready" once it listens or has opened its flows,
 * and then answers each line of its standard input with how much it has done. WORK is:
 *
 *   echo      a server that answers each read with one write; echo16 does so for each framed message
 *   sink      a server that counts the bytes that it reads; sink-udp takes datagrams
 *   ask       a client that has a message echoed on each flow, and goes on with the last ACTIVE
 *   ask16     the same with 16 framed messages at a time, a write for each
 *   request   a client that keeps FLOWS requests in flight on one QUIC connection, each on a new stream
 *   connect   a client that connects, has a message echoed, and closes, on each of FLOWS at once
 *   knock     a client that opens a new flow whenever one fails
 *   bulk      a client that writes BUFFER bytes at a time; bulk-udp writes datagrams
 *   file      a client that sends a file of FILE_SIZE bytes from the kernel's cache, again and again */
#ifndef BENCH_H
#define BENCH_H

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { PORT = 7000, BUFFER = 65536, MESSAGE = 64, BURST = 16, DATAGRAM = 1200, ACTIVE = 100 };
enum { FILE_SIZE = 64 << 20 };

static const char *work;
static int flows;
static volatile long done;
static unsigned char buffer[BUFFER];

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

static inline int cached_file(void)
{
    FILE *file = tmpfile();

    for (int written = 0; written < FILE_SIZE; written += BUFFER)
        MUST(file && write(fileno(file), buffer, BUFFER) == BUFFER);
    return fileno(file);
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

static inline bool is(const char *name)
{
    return !strcmp(work, name);
}

static inline void count(long amount)
{
    done += amount;
}

/* A signal, because a second thread would make every system call dearer. */
static inline void report(int number)
{
    char line[24];
    int saved = errno;

    if (number != SIGIO || read(STDIN_FILENO, line, sizeof line) <= 0)
        _exit(0);
    MUST(write(STDOUT_FILENO, line, (size_t)snprintf(line, sizeof line, "%ld\n", done)) > 0);
    errno = saved;
}

static inline void begin(int argc, char **argv)
{
    MUST(argc > 1 && signal(SIGIO, report) != SIG_ERR);
    MUST(!fcntl(STDIN_FILENO, F_SETOWN, getpid()) && !fcntl(STDIN_FILENO, F_SETFL, O_ASYNC));
    work = argv[1];
    flows = argc > 2 ? atoi(argv[2]) : 1;
    memset(buffer, 'x', sizeof buffer);
}

#endif
