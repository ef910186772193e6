/* "UDP/mock": a datagram transport whose paths a test can list, cut and count. Each message goes over a
 * Unix socket, behind a byte that names its path. Only clients lose messages, in both directions. */
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <taps.h>
#include <unistd.h>

enum { PATHS = 80, LONGEST = 1400 };
enum state { UNLISTED, WORKS, SILENT, REPORTS_DOWN };

static struct path {
    char id[16], facts[256];
    size_t mtu;
    enum state state;
    int sent;
} table[PATHS] = {{"a", "{}", LONGEST, WORKS, 0}};

struct end {
    struct taps_link *link;
    int fd;
    unsigned char path;
    uint16_t port;
    bool is_client;
};

static struct taps_link *own_link;
static taps_error_code listing;

static struct path *find(const char *id)
{
    struct path *path = table;

    while (*path->id && strcmp(path->id, id))
        path++;
    snprintf(path->id, sizeof path->id, "%s", id);
    return path;
}

void mock_reset(void) { memset(table, 0, sizeof table), listing = TAPS_OK, own_link = NULL; }
void mock_set_state(const char *id, enum state state) { find(id)->state = state; }
int mock_sent(const char *id) { return find(id)->sent; }
/* `status` is what the paths hook returns from now on. */
void mock_announce(taps_error_code status) { listing = status, taps_link_paths_changed(own_link); }

void mock_set_path(const char *id, int mtu, const char *facts)
{
    struct path *path = find(id);

    path->mtu = (size_t)mtu, path->state = WORKS;
    snprintf(path->facts, sizeof path->facts, "%s", facts);
}

static taps_error_code paths(void *arg, struct taps_link *link, const char *address, uint16_t port)
{
    (void)arg, (void)address, (void)port, own_link = link;
    for (struct path *path = table; *path->id; path++)
        if (path->state != UNLISTED)
            taps_link_add_path(link, path->id, path->mtu, path->facts);
    return taps_link_fail(link, listing, "the map is lost");
}

static taps_error_code use_path(void *state, const char *id)
{
    return ((struct end *)state)->path = (unsigned char)(find(id) - table), TAPS_OK;
}

static struct sockaddr_un name_of(uint16_t port)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};

    sprintf(name.sun_path + 1, "mock-%u", port);
    return name;
}

static int new_socket(void) { return socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0); }

static taps_error_code start(struct end end, void **state)
{
    taps_error_code status = taps_link_watch(end.link, end.fd);

    if (status)
        return close(end.fd), status;
    *(struct end *)(*state = malloc(sizeof end)) = end;
    return TAPS_OK;
}

static taps_error_code dial(void *arg, struct taps_link *link, const char *address, uint16_t port, void **state)
{
    struct sockaddr_un name = name_of(port);
    int fd = new_socket();

    (void)arg, (void)address;
    if (connect(fd, (struct sockaddr *)&name, sizeof name))
        return close(fd), taps_link_fail(link, TAPS_ERROR_REFUSED, "connection refused");
    return start((struct end){link, fd, 0, port, true}, state);
}

static taps_error_code serve(void *arg, struct taps_link *link, const char *address, uint16_t *port, void **state)
{
    int fd = new_socket();

    (void)arg, (void)address;
    for (uint16_t next = *port ? *port : 1;; next++) {
        struct sockaddr_un name = name_of(next);
        if (!bind(fd, (struct sockaddr *)&name, sizeof name) && !listen(fd, 1024))
            return start((struct end){link, fd, 0, *port = next, false}, state);
        if (*port || errno != EADDRINUSE)
            return close(fd), taps_link_fail(link, TAPS_ERROR_IO, "address already in use");
    }
}

static taps_error_code admit(void *listener, struct taps_link *link, void **state)
{
    struct end *own = listener;
    int fd = accept4(own->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    if (fd < 0)
        return errno == EAGAIN ? TAPS_ERROR_WOULD_BLOCK : TAPS_ERROR_IO;
    return start((struct end){link, fd, 0, own->port, false}, state);
}

static taps_error_code take(void *state, const unsigned char *bytes, size_t length, size_t *taken)
{
    struct end *end = state;
    struct path *path = &table[end->path];
    struct iovec parts[] = {{&end->path, 1}, {(void *)bytes, length}};

    *taken = length;
    if (end->is_client && path->state == REPORTS_DOWN)
        taps_link_path_down(end->link, path->id);
    if (end->is_client && (path->state != WORKS || (path->mtu && length > path->mtu)))
        return TAPS_OK;
    if (sendmsg(end->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL) < 0 && errno == EAGAIN)
        return TAPS_ERROR_WOULD_BLOCK;
    return path->sent += end->is_client, TAPS_OK;
}

static taps_error_code give(void *state, unsigned char *buffer, size_t size, size_t *length)
{
    struct end *end = state;
    unsigned char path;
    struct iovec parts[] = {{&path, 1}, {buffer, size}};

    for (;;) {
        ssize_t got = recvmsg(end->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0);
        if (got < 0 && errno == ECONNRESET)
            continue;
        if (got <= 0)
            return TAPS_ERROR_WOULD_BLOCK;
        if (!end->is_client)
            end->path = path;
        if (!end->is_client || table[path].state == WORKS)
            return *length = (size_t)got - 1, TAPS_OK;
    }
}

static taps_error_code describe(void *state, int side, char *text, size_t size, uint16_t *port)
{
    struct end *end = state;
    bool is_server = end->is_client == (side == TAPS_SIDE_REMOTE);

    snprintf(text, size, "mock %s", is_server ? "server" : "client");
    return *port = is_server ? end->port : 0, TAPS_OK;
}

static void hang_up(void *state, int is_abort) { (void)is_abort, close(((struct end *)state)->fd), free(state); }
static void release(void *arg) { (void)arg, own_link = NULL; }

taps_error_code add_transport(struct taps_ctx *ctx)
{
    return taps_add_transport(ctx, &(struct taps_transport){
        .size = sizeof(struct taps_transport), .name = "UDP/mock", .max_message = LONGEST, .is_connectionless = 1,
        .capabilities = "{reliability: false, preserveOrder: false, congestionControl: false}",
        .connect = dial, .listen = serve, .accept = admit, .send = take, .receive = give, .close = hang_up,
        .release = release, .address = describe, .paths = paths, .use_path = use_path});
}
