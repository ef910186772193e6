/* A transport of the application's own: a byte stream through two rings in shared memory.
 *
 * A client makes the memory, and passes it to the listener over a Unix domain socket that is named
 * after the port. From then on that socket only rings the other end's bell, and shows if it has died. */
#define _GNU_SOURCE
#include "transport.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { RING = 256 * 1024, ENDED = 1, RESET = 2 };

struct ring {
    atomic_size_t written, read;
    atomic_int ending;
    unsigned char bytes[RING];
};

struct end {
    struct taps_link *link;
    int socket;
    /* NULL for a listener, and until the client's memory has come. */
    struct ring *rings, *in, *out;
    bool peer_is_gone;
};

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static taps_error_code fail(struct taps_link *link, int fd)
{
    int cause = errno;

    if (fd >= 0)
        close(fd);
    return taps_link_fail(link, cause == ECONNREFUSED ? TAPS_ERROR_REFUSED : TAPS_ERROR_IO, strerror(cause));
}

static taps_error_code adopt(struct taps_link *link, int fd, void **state)
{
    struct end *end = fd < 0 || taps_link_watch(link, fd) ? NULL : calloc(1, sizeof *end);

    if (!end)
        return fail(link, fd);
    *end = (struct end){.link = link, .socket = fd};
    *state = end;
    return TAPS_OK;
}

static int open_socket(uint16_t port, bool listens)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), cause;

    snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "shared-memory-%u", port);
    if (listens ? !bind(fd, (struct sockaddr *)&name, sizeof name) && !listen(fd, SOMAXCONN)
                : !connect(fd, (struct sockaddr *)&name, sizeof name))
        return fd;
    cause = errno, close(fd), errno = cause;
    return -1;
}

/* Sends `*memory` if it is a descriptor, or else receives it. */
static ssize_t pass(int fd, int *memory)
{
    _Alignas(struct cmsghdr) char room[CMSG_SPACE(sizeof(int))] = {0};
    struct iovec byte = {(char[]){0}, 1};
    struct msghdr message = {.msg_iov = &byte, .msg_iovlen = 1, .msg_control = room, .msg_controllen = CMSG_LEN(sizeof(int))};
    struct cmsghdr *rights = (struct cmsghdr *)room;

    if (*memory >= 0) {
        *rights = (struct cmsghdr){.cmsg_len = message.msg_controllen, .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(CMSG_DATA(rights), memory, sizeof(int));
        return sendmsg(fd, &message, MSG_NOSIGNAL);
    }
    ssize_t length = recvmsg(fd, &message, MSG_CMSG_CLOEXEC);
    if (length > 0 && message.msg_controllen)
        memcpy(memory, CMSG_DATA(rights), sizeof(int));
    return length;
}

/* The seal keeps a peer from shrinking the memory under us. */
static bool map(struct end *end, int memory, bool is_client)
{
    struct stat file;
    int seals = fcntl(memory, F_GET_SEALS);
    bool fits = seals > 0 && seals & F_SEAL_SHRINK && !fstat(memory, &file) && file.st_size == 2 * sizeof(struct ring);
    void *rings = fits ? mmap(NULL, 2 * sizeof(struct ring), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0) : MAP_FAILED;

    if (rings != MAP_FAILED)
        end->rings = rings, end->in = &end->rings[is_client], end->out = &end->rings[!is_client];
    return rings != MAP_FAILED;
}

/* A full socket has rung enough. */
static void ring_bell(struct end *end) { (void)!send(end->socket, "", 1, MSG_NOSIGNAL); }

static void close_end(void *state, int is_abort)
{
    struct end *end = state;

    if (end->rings) {
        end->out->ending |= is_abort ? RESET : ENDED;
        munmap(end->rings, 2 * sizeof(struct ring));
    }
    close(end->socket);
    free(end);
}

static taps_error_code connect_to(void *arg, struct taps_link *link, const char *address, uint16_t port, void **state)
{
    taps_error_code status = adopt(link, open_socket(port, false), state);

    (void)arg, (void)address;
    if (status)
        return status;
    struct end *end = *state;
    int memory = memfd_create("rings", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (!ftruncate(memory, 2 * sizeof(struct ring)) && !fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK) &&
        map(end, memory, true) && pass(end->socket, &memory) == 1)
        return close(memory), TAPS_OK;
    status = fail(link, memory);
    close_end(end, true);
    return status;
}

static taps_error_code listen_on(void *arg, struct taps_link *link, const char *address, uint16_t *port, void **state)
{
    bool is_any = !*port;
    int fd;

    (void)arg, (void)address;
    while (*port += is_any, (fd = open_socket(*port, true)) < 0 && is_any && errno == EADDRINUSE && *port < UINT16_MAX)
        continue;
    return adopt(link, fd, state);
}

static taps_error_code accept_next(void *listener, struct taps_link *link, void **state)
{
    int fd = accept4(((struct end *)listener)->socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    return fd < 0 && errno == EAGAIN ? TAPS_ERROR_WOULD_BLOCK : adopt(link, fd, state);
}

static taps_error_code progress(void *state, size_t *undelivered)
{
    struct end *end = state;
    char bells[4096];
    ssize_t length;

    if (!end->rings) {
        int memory = -1;
        if (pass(end->socket, &memory) < 0 && errno == EAGAIN)
            return TAPS_ERROR_WOULD_BLOCK;
        bool is_mapped = map(end, memory, false);
        close(memory);
        if (!is_mapped)
            return taps_link_fail(end->link, TAPS_ERROR_IO, "the peer sent no memory that can be shared");
    }
    while ((length = recv(end->socket, bells, sizeof bells, 0)) == sizeof bells)
        continue;
    if (length > 0)
        length = recv(end->socket, bells, 1, MSG_PEEK);
    end->peer_is_gone |= !length || (length < 0 && errno != EAGAIN);
    /* What is in the ring is within the peer's reach. */
    *undelivered = 0;
    if (end->in->ending & RESET || (end->peer_is_gone && !end->in->ending))
        return taps_link_fail(end->link, TAPS_ERROR_REMOTE, "the peer reset the connection");
    return TAPS_OK;
}

static taps_error_code send_bytes(void *state, const unsigned char *bytes, size_t length, size_t *taken)
{
    struct end *end = state;
    size_t written = end->out->written, room = RING - least(RING, written - end->out->read);

    if (end->peer_is_gone)
        return taps_link_fail(end->link, TAPS_ERROR_REMOTE, "the peer has closed the connection");
    if (!(*taken = least(length, least(room, RING - written % RING))))
        return TAPS_ERROR_WOULD_BLOCK;
    memcpy(end->out->bytes + written % RING, bytes, *taken);
    end->out->written = written + *taken;
    ring_bell(end);
    return TAPS_OK;
}

static taps_error_code receive_bytes(void *state, unsigned char *buffer, size_t size, size_t *length)
{
    struct end *end = state;
    /* Read first, so that no byte written before the end is missed. */
    int ending = end->in->ending;
    size_t read = end->in->read;

    if (!(*length = least(size, least(end->in->written - read, RING - read % RING))))
        return ending == ENDED ? TAPS_ERROR_CLOSED : TAPS_ERROR_WOULD_BLOCK;
    memcpy(buffer, end->in->bytes + read % RING, *length);
    end->in->read = read + *length;
    ring_bell(end);
    return TAPS_OK;
}

static taps_error_code shut_down(void *state)
{
    ((struct end *)state)->out->ending |= ENDED;
    ring_bell(state);
    return TAPS_OK;
}

taps_error_code add_transport(struct taps_ctx *ctx)
{
    static const struct taps_transport transport = {
        .size = sizeof transport, .name = "shared-memory", .capabilities = "{\"activeReadBeforeSend\": true}",
        .connect = connect_to, .listen = listen_on, .accept = accept_next, .progress = progress,
        .send = send_bytes, .receive = receive_bytes, .shutdown = shut_down, .close = close_end};

    return taps_add_transport(ctx, &transport);
}
