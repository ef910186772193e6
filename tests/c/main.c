/* behaviour --list | behaviour TEST CLIENT_PROPERTIES SERVER_PROPERTIES [SERVER_IDENTITY] */
#include "harness.h"

#include <dlfcn.h>

void fail(const char *file, int line, const char *what, const char *detail)
{
    fprintf(stderr, "%s:%d: failed: %s (%s)\n", file, line, what, detail);
    fprintf(stderr, "client: %s [%s] [%s]\n", client.log, client.cause, taps_last_error(client_ctx));
    fprintf(stderr, "server: %s [%s] [%s]\n", server.log, server.cause, taps_last_error(server_ctx));
    _Exit(1);
}

/* Whatever else a test checks, every flow ends with one on_close, after at most one failure. */
static void check_ending(const struct end *end)
{
    CHECK(end->closed);
    CHECK(count(end, 'E') + count(end, 'X') + count(end, 'T') <= (end->status != TAPS_OK));
}

struct taps_ctx *new_context(void)
{
    struct taps_ctx *ctx = taps_init_ctx();
    const char *library = getenv("TRANSPORT_LIBRARY");
    taps_error_code (*add)(struct taps_ctx *ctx);

    CHECK(ctx);
    if (library && *library) {
        CHECK((*(void **)&add = dlsym(dlopen(library, RTLD_NOW), "add_transport")));
        OK(add(ctx));
        OK(taps_start_event_loop(ctx, TAPS_RUN_NOWAIT));
    }
    return ctx;
}

long setting(const char *name)
{
    CHECK(getenv(name));
    return atol(getenv(name));
}

bool transport_has(const char *ability)
{
    CHECK(getenv("TRANSPORT_HAS"));
    return strstr(getenv("TRANSPORT_HAS"), ability);
}

static void run(void (*test)(void))
{
    int descriptors = open_descriptors();

    client_ctx = new_context();
    server_ctx = new_context();
    test();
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
    void (*test)(void) = find_test(argv[1]);

    CHECK(argc >= 4);
    client_properties = argv[2];
    server_properties = argv[3];
    server_identity = argv[4];
    run(test);
    return 0;
}
