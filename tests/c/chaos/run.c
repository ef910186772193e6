/* The run: SEED and CALLS come from the environment, and FAULTS makes one system call in so many fail. */
#include <poll.h>
#include <signal.h>
#include <unistd.h>

#include "../faults.h"
#include "chaos.h"

enum { WATCHDOG_SECONDS = 30 };

struct world world = {.running = -1};
static uint64_t state;

uint32_t roll(uint32_t limit)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 32) % limit;
}

taps_error_code called(taps_error_code status)
{
    world.calls++;
    CHECK(status != TAPS_ERROR_INTERNAL);
    return status;
}

static void bark(int signal)
{
    (void)signal;
    for (uint32_t i = 0; i < world.live_count; i++) {
        static char all[65536];
        struct actor *actor = world.live[i];

        if (world.running < 0 && !taps_get_property(world.contexts[actor->side], actor->flow, "*", all, &(size_t){sizeof all}))
            fprintf(stderr, "still open: %s\n", strstr(all, "\"connState\""));
    }
    fail(__FILE__, __LINE__, "the watchdog", "no progress");
}

static void replace_if_freed(int side)
{
    if (!world.is_freed[side])
        return;
    for (uint32_t i = world.live_count; i--;) {
        if (world.live[i]->side == side) {
            CHECK(world.live[i]->role == UNOPENED);
            bury(world.live[i]);
        }
    }
    inject_faults(0, 0);
    world.contexts[side] = new_context();
    world.is_freed[side] = false;
    inject_faults(roll(~0u), (unsigned)setting("FAULTS"));
}

void free_a_context(int side)
{
    bool is_outside = world.running < 0;

    world.is_freed[side] = true;
    world.running = side;
    world.pass += is_outside;
    taps_free_ctx(world.contexts[side]);
    if (is_outside) {
        world.running = -1;
        replace_if_freed(side);
    }
}

static void run(int side, taps_run_mode mode)
{
    world.running = side;
    world.pass++;
    OK(called(taps_start_event_loop(world.contexts[side], mode)));
    world.running = -1;
    replace_if_freed(side);
}

/* As a foreign loop would, so that a lost wake-up shows as a hang. */
static void run_what_is_ready(int timeout_ms)
{
    struct pollfd fds[2];

    for (int side = 0; side < 2; side++)
        fds[side] = (struct pollfd){taps_get_backend_fd(world.contexts[side]), POLLIN, 0};
    poll(fds, 2, timeout_ms);
    for (int side = 0; side < 2; side++)
        if (fds[side].revents)
            run(side, TAPS_RUN_NOWAIT);
}

static void wind_down(void)
{
    world.is_winding_down = true;
    for (uint32_t i = world.live_count; i--;) {
        struct actor *actor = world.live[i];

        taps_close(world.contexts[actor->side], actor->flow);
        actor->has_ended_sending = true;
        if (actor->role == UNOPENED)
            bury(actor);
    }
    while (world.live_count)
        run_what_is_ready(1000);
    for (int side = 0; side < 2; side++)
        run(side, TAPS_RUN_DEFAULT);
    world.is_winding_down = false;
}

TEST(random_calls_keep_the_rules, "settings")
{
    state = (uint64_t)setting("SEED");
    /* No greeting, as a datagram may be lost. */
    start_listener("{}");
    open_client(&client, "{}");
    UNTIL(client.ops);
    world.is_reliable = transport_has("reliable");
    world.has_messages = transport_has("messages");
    int64_t longest = number(&client, "sendMsgMaxLen");
    world.longest = !world.is_reliable ? 1100 : longest < LONGEST_WRITE ? (uint32_t)longest : LONGEST_WRITE;
    free_context(&client_ctx);
    free_context(&server_ctx);

    signal(SIGALRM, bark);
    for (int side = 0; side < 2; side++) {
        world.is_freed[side] = true;
        replace_if_freed(side);
    }
    for (long total = setting("CALLS"); world.calls < total;) {
        alarm(WATCHDOG_SECONDS);
        for (uint32_t count = roll(4); count--;)
            make_a_call(NULL);
        run_what_is_ready(roll(20) == 0);
        if (roll(20000) == 0)
            wind_down();
    }
    wind_down();
    inject_faults(0, 0);
    world.is_winding_down = true;
    for (world.running = 0; world.running < 2; world.running++)
        taps_free_ctx(world.contexts[world.running]);
    check_deliveries();
    while (world.count)
        free(world.all[--world.count]);
    free(world.all);
}
