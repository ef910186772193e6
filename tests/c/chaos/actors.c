/* The callbacks, and the rules that they must keep. */
#include "../faults.h"
#include "chaos.h"

struct actor *add_actor(int side, struct taps_flow *flow)
{
    struct actor *actor = calloc(1, sizeof *actor);

    *actor = (struct actor){.id = world.count, .side = side, .flow = flow, .pass = -1};
    if (world.count % 1024 == 0)
        world.all = realloc(world.all, (world.count + 1024) * sizeof *world.all);
    CHECK(world.live_count < sizeof world.live / sizeof *world.live);
    return world.all[world.count++] = world.live[world.live_count++] = actor;
}

void bury(struct actor *actor)
{
    uint32_t place = 0;

    while (world.live[place] != actor)
        place++;
    world.live[place] = world.live[--world.live_count];
    actor->role = GONE;
}

/* `rank` is the place in the order of a pass, or 0 if the callback has none. */
#define enter(ops, rank) enter_from(ops, rank, __func__)
static struct actor *enter_from(struct taps_flow_operations *ops, int rank, const char *callback)
{
    struct actor *actor = ops->userData;

    CHECK(!world.is_in_callback && world.running == actor->side);
    world.is_in_callback = true;
    CHECK(actor->role == CONNECTION || actor->role == LISTENER);
    CHECK(ops->ctx == world.contexts[actor->side]);
    if (ops->flow != actor->flow)
        fail(__FILE__, __LINE__, "on_connected comes first", callback);
    CHECK(!actor->ops || actor->ops == ops);
    CHECK(ops->status != TAPS_ERROR_INTERNAL);
    actor->ops = ops;
    if (rank) {
        CHECK(actor->role == CONNECTION && !actor->failures && actor->is_connected == (rank > 1));
        CHECK(actor->pass != world.pass || actor->rank <= rank);
        actor->pass = world.pass;
        actor->rank = rank;
    }
    return actor;
}

static taps_error_code leave(struct actor *actor)
{
    while (!world.is_winding_down && roll(3) == 0)
        make_a_call(actor);
    world.is_in_callback = false;
    return (taps_error_code)roll(14);
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    struct actor *parent = ops->userData;

    if (ops->flow != parent->flow) {
        struct actor *child = ops->userData = add_actor(parent->side, ops->flow);
        child->role = CONNECTION;
    }
    struct actor *actor = enter(ops, 1);
    actor->is_connected = true;
    if (world.is_winding_down || world.live_count > 2 * MOST_LIVE) {
        OK(taps_close(ops->ctx, ops->flow));
        actor->has_ended_sending = true;
    }
    return leave(actor);
}

static int64_t queued(struct taps_flow_operations *ops)
{
    int64_t bytes;

    OK(taps_get_property(ops->ctx, ops->flow, "bytesQueued", &bytes, &(size_t){sizeof bytes}));
    return bytes;
}

static taps_error_code on_all_written(struct taps_flow_operations *ops)
{
    struct actor *actor = enter(ops, 2);

    CHECK(actor->owes_all_written && queued(ops) == 0);
    actor->owes_all_written = false;
    return leave(actor);
}

static taps_error_code on_writable(struct taps_flow_operations *ops)
{
    struct actor *actor = enter(ops, 3);

    CHECK(queued(ops) == 0 && !actor->has_ended_sending);
    if (roll(2))
        ops->on_writable = NULL;
    return leave(actor);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    struct actor *actor = enter(ops, 4);

    CHECK(!actor->has_met_end);
    if (roll(8))
        CHECK(read_some(actor) != TAPS_ERROR_WOULD_BLOCK || faults_injected);
    return leave(actor);
}

static taps_error_code on_failure(struct taps_flow_operations *ops)
{
    struct actor *actor = enter(ops, 0);

    CHECK(ops->status != TAPS_OK && *taps_last_error(ops->ctx) && actor->failures++ == 0);
    actor->status = ops->status;
    return leave(actor);
}

static taps_error_code on_notice(struct taps_flow_operations *ops)
{
    return leave(enter(ops, 0));
}

static void on_message(struct taps_flow_operations *ops, int context)
{
    struct actor *actor = enter(ops, 0);

    CHECK((uint64_t)context < actor->writes);
    leave(actor);
}

static void on_send_failure(struct taps_flow_operations *ops, int context, const unsigned char *unsent)
{
    CHECK(unsent);
    on_message(ops, context);
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    struct actor *actor = enter(ops, 0);

    CHECK(actor->failures ? ops->status == actor->status : ops->status == TAPS_OK || ops->status == TAPS_ERROR_CLOSED);
    actor->status = ops->status;
    actor->has_ended_sending = true;
    leave(actor);
    bury(actor);
    return TAPS_OK;
}

void choose_callbacks(struct taps_flow_operations *ops)
{
    ops->on_connected = on_connected;
    ops->on_error = on_failure;
    ops->on_close = on_close;
    ops->on_readable = roll(5) ? on_readable : NULL;
    ops->on_writable = roll(4) ? NULL : on_writable;
    ops->on_all_written = roll(2) ? on_all_written : NULL;
    ops->on_aborted = roll(2) ? on_failure : NULL;
    ops->on_timeout = roll(2) ? on_failure : NULL;
    ops->on_soft_error = roll(2) ? on_notice : NULL;
    ops->on_network_status_changed = roll(2) ? on_notice : NULL;
    ops->on_sent = roll(4) ? NULL : on_message;
    ops->on_send_failure = roll(4) ? NULL : on_send_failure;
}
