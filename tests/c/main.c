/* behaviour --list | behaviour TEST CLIENT_PROPERTIES SERVER_PROPERTIES [SERVER_IDENTITY] */
#include "harness.h"

#include <dirent.h>
#include <dlfcn.h>

static struct test {
    const char *name, *needs;
    void (*run)(void);
} tests[256];
static int test_count;

void add_test(const char *name, const char *needs, void (*run)(void))
{
    tests[test_count++] = (struct test){name, needs, run};
}

void fail(const char *file, int line, const char *what, const char *detail)
{
    fprintf(stderr, "%s:%d: failed: %s (%s)\n", file, line, what, detail);
    fprintf(stderr, "client: %s [%s] [%s]\n", client.log, client.cause, taps_last_error(client_ctx));
    fprintf(stderr, "server: %s [%s] [%s]\n", server.log, server.cause, taps_last_error(server_ctx));
    _Exit(1);
}

void check_equal(const char *file, int line, const char *what, long long got, long long wanted)
{
    char detail[80];

    snprintf(detail, sizeof detail, "got %lld, wanted %lld", got, wanted);
    if (got != wanted)
        fail(file, line, what, detail);
}

static int open_descriptors(void)
{
    DIR *folder = opendir("/proc/self/fd");
    int total = 0;

    while (readdir(folder))
        total++;
    closedir(folder);
    return total;
}

/* Whatever else a test checks, every flow ends with one on_close, after at most one failure. */
static void check_ending(const struct end *end)
{
    CHECK(end->closed);
    CHECK(count(end, 'E') + count(end, 'X') + count(end, 'T') <= (end->status != TAPS_OK));
}

static void add_transports(const char *library)
{
    void *loaded = dlopen(library, RTLD_NOW);
    taps_error_code (*add)(struct taps_ctx *ctx);

    CHECK(loaded && (*(void **)&add = dlsym(loaded, "add_transport")));
    OK(add(client_ctx));
    OK(add(server_ctx));
    pump(0);
}

static void run(const struct test *test)
{
    int descriptors = open_descriptors();
    const char *library = getenv("TRANSPORT_LIBRARY");

    CHECK((client_ctx = taps_init_ctx()) && (server_ctx = taps_init_ctx()));
    if (library && *library)
        add_transports(library);
    test->run();
    free_context(&client_ctx);
    free_context(&server_ctx);
    for (int i = 0; i < accepted_count; i++)
        check_ending(&accepted[i]);
    if (client.ops)
        check_ending(&client);
    EQUAL(open_descriptors(), descriptors);
}

int main(int argc, char **argv)
{
    for (int i = 0; i < test_count; i++) {
        if (argc == 2) {
            printf("%s %s\n", tests[i].name, tests[i].needs);
        } else if (argc >= 4 && !strcmp(argv[1], tests[i].name)) {
            client_properties = argv[2];
            server_properties = argv[3];
            server_identity = argv[4];
            run(&tests[i]);
            return 0;
        }
    }
    return argc != 2;
}
