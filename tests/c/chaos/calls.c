/* The calls to choose from. */
#include "chaos.h"

#define PICK(...) ((const char *[]){__VA_ARGS__})[roll(sizeof(const char *[]){__VA_ARGS__} / sizeof(char *))]
#define CTX (world.contexts[actor->side])

static void set_callbacks(struct actor *actor)
{
    struct taps_flow_operations ops = {.userData = actor};

    choose_callbacks(actor->ops && roll(2) ? actor->ops : &ops);
    if (ops.on_close)
        OK(called(taps_set_operations(CTX, actor->flow, &ops)));
}

static struct actor *adopt(int side, struct taps_flow *flow)
{
    struct actor *actor = flow ? add_actor(side, flow) : NULL;

    if (actor)
        set_callbacks(actor);
    return actor;
}

static struct actor *any_listener(void)
{
    for (uint32_t i = 0, start = roll(MOST_LIVE); i < world.live_count; i++)
        if (world.live[(start + i) % world.live_count]->role == LISTENER)
            return world.live[(start + i) % world.live_count];
    return NULL;
}

static void start(struct actor *actor)
{
    struct actor *target = any_listener();
    int64_t bound = 0;

    /* Context 1 has the listeners. */
    taps_error_code status = called(actor->side ? taps_accept(CTX, actor->flow, 0, NULL, 0)
                                                : taps_open(CTX, actor->flow, "127.0.0.1", target ? target->port : 9, NULL, 0));
    if (status != TAPS_OK)
        return;
    CHECK(actor->role == UNOPENED);
    actor->role = actor->side ? LISTENER : CONNECTION;
    OK(taps_get_property(CTX, actor->flow, "port", &bound, &(size_t){sizeof bound}));
    actor->port = (uint16_t)bound;
}

static void make_a_flow(void)
{
    int side = !any_listener() || roll(40) == 0;
    struct actor *actor = world.is_freed[side] && world.running != side ? NULL : adopt(side, taps_new_flow(world.contexts[side]));

    if (!actor)
        return;
    OK(called(taps_set_property(CTX, actor->flow, side ? server_properties : client_properties)));
    OK(called(taps_set_property(CTX, actor->flow, "{closeTimeout: 1000, initiateTimeout: 2000, handshakeTimeout: 1000}")));
    if (side && server_identity)
        OK(called(taps_secure_identity(CTX, actor->flow, server_identity, TAPS_CERT_KEY_PEM)));
    if (roll(8))
        start(actor);
}

static void note_ending(struct actor *actor)
{
    actor->has_ended_sending = true;
    if (actor->role == UNOPENED)
        bury(actor);
}

static void end_group(struct actor *actor)
{
    struct taps_flow *members[sizeof world.live / sizeof *world.live];
    size_t count = sizeof members / sizeof *members;

    OK(called(taps_get_group(CTX, actor->flow, members, &count)));
    if (called((roll(2) ? taps_close_group : taps_abort_group)(CTX, actor->flow)))
        return;
    for (uint32_t i = world.live_count; i--;)
        for (size_t j = 0; j < count; j++)
            if (i < world.live_count && world.live[i]->flow == members[j] && world.live[i]->side == actor->side)
                note_ending(world.live[i]);
}

static void use_a_stale_handle(struct actor *actor)
{
    struct actor *other = world.all[roll(world.count)];
    struct taps_flow *handle = other->role == GONE || other->side != actor->side ? other->flow
                               : roll(2)                                         ? NULL
                                                                                 : (struct taps_flow *)(uintptr_t)roll(~0u);
    taps_error_code (*calls[])(struct taps_ctx *, struct taps_flow *) = {
        taps_close, taps_abort, taps_shutdown, taps_close_group, taps_abort_group, taps_rendezvous};
    taps_error_code status = called(calls[roll(6)](CTX, handle));

    CHECK(status == TAPS_ERROR_BAD_ARGUMENT || (status == TAPS_ERROR_CLOSED && world.is_freed[actor->side]));
    EQUAL(called(taps_write(CTX, handle, (const unsigned char *)"x", 1, NULL, 0)), TAPS_ERROR_BAD_ARGUMENT);
    CHECK(!taps_clone(CTX, handle, NULL) && !taps_copy_flow(CTX, handle));
}

static taps_error_code pass_a_bad_argument(struct actor *actor)
{
    struct taps_tlv tag = {.tag = (int)roll(3) - 1 + 32 * (int)roll(2), .type = TAPS_TYPE_FLOAT};
    unsigned char byte = 0;

    switch (roll(9)) {
    case 0: return taps_write(CTX, actor->flow, NULL, 1, NULL, 0);
    case 1: return taps_write(CTX, actor->flow, &byte, 1, &tag, 1);
    case 2: return taps_read(CTX, actor->flow, &byte, 1, NULL, NULL, 0);
    case 3: return taps_open(CTX, actor->flow, NULL, 1, NULL, 0);
    case 4: return taps_set_operations(CTX, actor->flow, NULL);
    case 5: return taps_get_property(CTX, actor->flow, "no such name", &byte, &(size_t){1});
    case 6: return taps_add_endpoint(CTX, actor->flow, 3, "127.0.0.1");
    case 7: return taps_close(NULL, actor->flow);
    default: return taps_set_property(CTX, actor->flow, PICK("{", "[]", "{closeTimeout: 1, dscp: 64}", "{\xff: 1}", NULL));
    }
}

static void on_work(struct taps_ctx *ctx, void *unused)
{
    (void)unused;
    CHECK(!world.is_in_callback && world.running >= 0 && ctx == world.contexts[world.running]);
    world.is_in_callback = true;
    if (!world.is_winding_down)
        make_a_call(NULL);
    world.is_in_callback = false;
}

static void do_something_rare(struct actor *actor)
{
    static char text[65536];
    char *json = NULL;
    uint64_t timer = 0;

    switch (roll(9)) {
    case 0:
        OK(called(taps_get_stats(CTX, &json)));
        free(json);
        break;
    case 1:
        if (called(taps_start_timer(CTX, roll(5), 0, on_work, NULL, &timer)) == TAPS_OK && roll(2))
            OK(called(taps_stop_timer(CTX, timer)));
        break;
    case 2: called(taps_post(CTX, on_work, NULL)); break;
    case 3: called((roll(2) ? taps_add_endpoint : taps_remove_endpoint)(CTX, actor->flow, 1 + (int)roll(2), "127.0.0.1")); break;
    case 4:
        if (world.running == actor->side)
            EQUAL(called(taps_start_event_loop(CTX, (int)roll(3))), TAPS_ERROR_UNABLE);
        break;
    case 5: start(actor); break;
    case 6: taps_stop_event_loop(CTX); break;
    case 7:
        if (roll(40) == 0 && (world.running < 0 || world.running == actor->side))
            free_a_context(actor->side);
        break;
    default: OK(called(taps_get_property(CTX, actor->flow, "*", text, &(size_t){sizeof text})));
    }
}

static void change_a_property(struct actor *actor)
{
    called(taps_set_property(
        CTX, actor->flow,
        PICK("{connPriority: 7}", "{connScheduler: 'round robin'}", "{connScheduler: 'priority'}", "{dscp: 10}",
             "{sendQueueLimit: 100000}", "{recvQueueLimit: 100000}", "{allowHalfClose: true}", "{allowHalfClose: false}",
             "{idleTimeout: 300}", "{connTimeout: 500}", "{keepAliveTimeout: 200}", "{maxSendRate: 50000000}",
             "{groupConnLimit: 2}", "{'tcp.noDelay': false}", "{_mine: [1]}", "{raceDelay: 5}")));
}

void make_a_call(struct actor *favourite)
{
    struct actor *actor = favourite && favourite->role != GONE && roll(4) ? favourite
                          : world.live_count                              ? world.live[roll(world.live_count)]
                                                                          : NULL;
    uint32_t choice = roll(100);
    bool has_room = world.live_count < MOST_LIVE;

    if (!actor || (choice < 6 && has_room)) {
        make_a_flow();
    } else if (choice < 8 && has_room) {
        struct actor *clone = adopt(actor->side, taps_clone(CTX, actor->flow, roll(2) ? NULL : "{connPriority: 1}"));
        if (clone)
            clone->role = CONNECTION;
    } else if (choice < 9 && has_room) {
        adopt(actor->side, taps_copy_flow(CTX, actor->flow));
    } else if (choice < 50) {
        write_next(actor);
    } else if (choice < 60) {
        read_some(actor);
    } else if (choice < 68) {
        set_callbacks(actor);
    } else if (choice < 73) {
        change_a_property(actor);
    } else if (choice < 77) {
        use_a_stale_handle(actor);
    } else if (choice < 81) {
        CHECK(called(pass_a_bad_argument(actor)) != TAPS_OK);
    } else if (choice < 91 || (actor->role == LISTENER && roll(8))) {
        do_something_rare(actor);
    } else if (choice < 94) {
        actor->has_ended_sending |= called(taps_shutdown(CTX, actor->flow)) == TAPS_OK;
    } else if (choice < 99) {
        if (called((choice < 98 ? taps_close : taps_abort)(CTX, actor->flow)) == TAPS_OK)
            note_ending(actor);
    } else {
        end_group(actor);
    }
}
