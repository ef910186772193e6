#include "faults.h"

#include <dlfcn.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#define REAL(name) ((__typeof__(name) *)({ static void *real; real ? real : (real = dlsym(RTLD_NEXT, #name)); }))
#define FAILS(fd, ...) fails(fd, (const int[]){__VA_ARGS__}, sizeof(int[]){__VA_ARGS__} / sizeof(int))

enum { DESCRIPTORS = 4096 };

static unsigned state, one_in;
unsigned long faults_injected;
static struct {
    int epoll;
    struct epoll_event event;
} registrations[DESCRIPTORS];

void inject_faults(unsigned seed, unsigned rarity)
{
    state = seed;
    one_in = rarity;
}

static bool is_due(void)
{
    return one_in && (unsigned)rand_r(&state) % one_in == 0 && ++faults_injected;
}

/* After a true EAGAIN or short write, the kernel reports the next edge. */
static void promise_an_edge(int fd)
{
    if (fd >= 0 && fd < DESCRIPTORS)
        REAL(epoll_ctl)(registrations[fd].epoll, EPOLL_CTL_MOD, fd, &registrations[fd].event);
}

static bool fails(int fd, const int *errors, size_t count)
{
    if (!is_due())
        return false;
    int error = errors[(size_t)rand_r(&state) % count];
    if (error == EAGAIN)
        promise_an_edge(fd);
    errno = error;
    return true;
}

static size_t shortened(int fd, size_t length)
{
    int type = 0, protocol = 0;

    if (length < 2 || !is_due())
        return length;
    getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type});
    getsockopt(fd, SOL_SOCKET, SO_PROTOCOL, &protocol, &(socklen_t){sizeof protocol});
    if (type != SOCK_STREAM || protocol == IPPROTO_SCTP)
        return length;
    promise_an_edge(fd);
    return 1 + (size_t)rand_r(&state) % (length - 1);
}

int epoll_ctl(int epoll, int operation, int fd, struct epoll_event *event)
{
    if (operation == EPOLL_CTL_ADD && FAILS(fd, ENOMEM, ENOSPC))
        return -1;
    if (event && fd >= 0 && fd < DESCRIPTORS) {
        registrations[fd].epoll = epoll;
        registrations[fd].event = *event;
    }
    return REAL(epoll_ctl)(epoll, operation, fd, event);
}

int epoll_wait(int epoll, struct epoll_event *events, int count, int timeout)
{
    return FAILS(epoll, EINTR) ? -1 : REAL(epoll_wait)(epoll, events, count, timeout);
}

int socket(int domain, int type, int protocol)
{
    return FAILS(-1, EMFILE, ENFILE, ENOBUFS, ENOMEM) ? -1 : REAL(socket)(domain, type, protocol);
}

int accept4(int fd, __SOCKADDR_ARG address, socklen_t *length, int flags)
{
    return FAILS(fd, EINTR, EAGAIN, EMFILE, ENOBUFS, ENOMEM) ? -1 : REAL(accept4)(fd, address, length, flags);
}

int connect(int fd, __CONST_SOCKADDR_ARG address, socklen_t length)
{
    return FAILS(fd, ENOBUFS, ENOMEM) ? -1 : REAL(connect)(fd, address, length);
}

ssize_t send(int fd, const void *bytes, size_t length, int flags)
{
    return FAILS(fd, EINTR, EAGAIN, ENOBUFS, ENOMEM) ? -1 : REAL(send)(fd, bytes, shortened(fd, length), flags);
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    if (FAILS(fd, EINTR, EAGAIN, ENOBUFS, ENOMEM))
        return -1;
    struct msghdr copy = *message;
    struct iovec first = copy.msg_iovlen ? copy.msg_iov[0] : (struct iovec){0};
    size_t length = shortened(fd, first.iov_len);
    if (length < first.iov_len) {
        first.iov_len = length;
        copy.msg_iov = &first;
        copy.msg_iovlen = 1;
    }
    return REAL(sendmsg)(fd, &copy, flags);
}

ssize_t recv(int fd, void *buffer, size_t size, int flags)
{
    return FAILS(fd, EINTR, EAGAIN, ENOMEM) ? -1 : REAL(recv)(fd, buffer, size, flags);
}

ssize_t recvmsg(int fd, struct msghdr *message, int flags)
{
    return FAILS(fd, EINTR, EAGAIN, ENOMEM) ? -1 : REAL(recvmsg)(fd, message, flags);
}
