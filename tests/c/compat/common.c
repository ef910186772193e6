/* PROGRAM --list | PROGRAM TEST VARIANT */
#include "common.h"

const char *variant;
char trace[1024];

void fail(const char *file, int line, const char *what, const char *detail)
{
    fprintf(stderr, "%s:%d: failed: %s (%s) after [%s]\n", file, line, what, detail, trace);
    _Exit(1);
}

bool is(const char *name)
{
    return !strcmp(variant, name);
}

void mark(char letter)
{
    if (strlen(trace) < sizeof trace - 1)
        strncat(trace, &letter, 1);
}

int marks(char letter)
{
    int total = 0;

    for (const char *at = trace; *at; at++)
        total += *at == letter;
    return total;
}

static struct sockaddr_in address(void)
{
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(PORT), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

int raw_listener(int type)
{
    struct sockaddr_in at = address();
    int fd = socket(AF_INET, type, 0);

    OK(bind(fd, (struct sockaddr *)&at, sizeof at));
    OK(type == SOCK_STREAM ? listen(fd, 16) : 0);
    return fd;
}

int raw_client(int type)
{
    struct sockaddr_in at = address();
    int fd = socket(AF_INET, type, 0);

    OK(connect(fd, (struct sockaddr *)&at, sizeof at));
    return fd;
}

void raw_reset(int fd)
{
    OK(setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)));
    close(fd);
}

const char *raw_text(int fd)
{
    static char text[256];
    ssize_t length = recv(fd, text, sizeof text - 1, MSG_DONTWAIT);

    text[length < 0 ? 0 : length] = '\0';
    return text;
}

const char *file_text(const char *path)
{
    static char text[16384];
    FILE *file = fopen(path, "r");

    CHECK(file);
    text[fread(text, 1, sizeof text - 1, file)] = '\0';
    fclose(file);
    return text;
}

int main(int argc, char **argv)
{
    void (*test)(void) = find_test(argv[1]);

    CHECK(argc == 3);
    variant = argv[2];
    alarm(60);
    test();
    clean_up();
    return 0;
}
