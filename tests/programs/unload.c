/* Unloads the library while a thread that used it still lives, and forks afterwards.   unload LIBRARY */
#include <dlfcn.h>
#include <pthread.h>
#include <sys/wait.h>
#include <taps.h>
#include <unistd.h>

static void *library;
static pthread_barrier_t barrier;

#define CALL(name, ...) ((__typeof__(name) *)dlsym(library, #name))(__VA_ARGS__)

static void *use(void *arg)
{
    struct taps_ctx *ctx = CALL(taps_init_ctx, );
    struct taps_flow *flow = CALL(taps_new_flow, ctx);

    if (CALL(taps_set_property, ctx, flow, "{security: true, verification: false}") ||
        CALL(taps_open, ctx, flow, "localhost", 7000, NULL, 0) || CALL(taps_start_event_loop, ctx, TAPS_RUN_DEFAULT))
        _exit(3);
    CALL(taps_free_ctx, ctx);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return arg;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    int status = argc != 2;

    pthread_barrier_init(&barrier, NULL, 2);
    for (int round = 0; round < 20 && !status; round++) {
        if (!(library = dlopen(argv[1], RTLD_NOW)) || pthread_create(&thread, NULL, use, NULL))
            return 2;
        pthread_barrier_wait(&barrier);
        dlclose(library);
        pthread_barrier_wait(&barrier);
        pthread_join(thread, NULL);
        if (!fork())
            _exit(0);
        wait(&status);
    }
    return status != 0;
}
