/* What is written, so that a reader can tell a byte that is wrong, missing or out of place. */
#include "chaos.h"

static uint32_t mix(uint64_t value)
{
    return (uint32_t)((value + 1) * 0x9e3779b97f4a7c15u >> 36);
}

static uint32_t length_of(uint32_t sender, uint64_t message)
{
    uint32_t random = mix(message * 1000003 + sender), most = random % 8 ? 300 : world.longest;

    return (uint32_t)sizeof sender + random / 8 % (most - (uint32_t)sizeof sender);
}

/* A reliable flow starts with its id. */
static unsigned char byte_at(uint32_t sender, uint64_t offset)
{
    return (unsigned char)(offset < sizeof sender ? sender >> (8 * offset) : mix(offset) + sender);
}

void write_next(struct actor *actor)
{
    static unsigned char bytes[LONGEST_WRITE];
    uint32_t length = length_of(actor->id, actor->writes);
    bool is_final = roll(60) == 0;
    TAPS_OPTARGS_DECLARE(3);

    for (uint32_t i = 0; i < length; i++)
        bytes[i] = world.is_reliable ? byte_at(actor->id, actor->written + i) : (unsigned char)(length + i);
    TAPS_OPTARG_INT(TAPS_TAG_CONTEXT, (int)actor->writes);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, is_final);
    if (roll(4) == 0)
        TAPS_OPTARG_INT(TAPS_TAG_BATCH, (int)roll(2));
    if (called(taps_write(world.contexts[actor->side], actor->flow, bytes, length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT)))
        return;
    CHECK(actor->role == CONNECTION && !actor->has_ended_sending);
    actor->written += length;
    actor->writes++;
    actor->owes_all_written = true;
    actor->has_ended_sending = is_final;
}

static void check_bytes(struct actor *actor, const unsigned char *bytes, uint32_t length)
{
    for (uint32_t i = 0; i < length; i++, actor->received++) {
        if (!world.is_reliable)
            EQUAL(bytes[i], (unsigned char)(length + i));
        else if (actor->received < sizeof actor->sender)
            actor->sender |= (uint32_t)bytes[i] << (8 * actor->received);
        else
            EQUAL(bytes[i], byte_at(actor->sender, actor->received));
    }
    if (world.is_reliable && actor->received >= sizeof actor->sender)
        CHECK(actor->sender < world.count && actor->received <= world.all[actor->sender]->written);
}

taps_error_code read_some(struct actor *actor)
{
    static unsigned char bytes[LONGEST_WRITE];
    uint32_t room = roll(4) ? LONGEST_WRITE : 1 + roll(2000), length = 1;
    bool in_parts = world.is_reliable && roll(2);
    TAPS_OPTARGS_DECLARE(2);

    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);
    if (in_parts)
        TAPS_OPTARG_INT(TAPS_TAG_END_OF_MESSAGE, 0);
    taps_error_code status =
        called(taps_read(world.contexts[actor->side], actor->flow, bytes, room, &length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT));
    if (status != TAPS_OK) {
        CHECK(length == 0 && (status != TAPS_ERROR_MESSAGE_TOO_BIG || (world.has_messages && !in_parts)));
        return status;
    }
    CHECK(actor->role == CONNECTION && !actor->has_met_end && length <= room);
    actor->has_met_end = TAPS_OPTARGS[0].value.integer;
    CHECK(actor->has_met_end == (length == 0));
    check_bytes(actor, bytes, length);
    if (length && world.is_reliable && world.has_messages && (!in_parts || TAPS_OPTARGS[1].value.integer)) {
        EQUAL(actor->received - actor->message_start, length_of(actor->sender, actor->messages++));
        actor->message_start = actor->received;
    }
    return status;
}

void check_deliveries(void)
{
    /* Elsewhere, the end of data can also be that of a sender that has failed. */
    bool end_is_sure = transport_has("resets") && transport_has("halves");
    uint64_t total = 0;

    for (uint32_t id = 0; id < world.count; id++) {
        const struct actor *reader = world.all[id];

        total += reader->received;
        if (!world.is_reliable || !reader->has_met_end || reader->received < sizeof reader->sender)
            continue;
        const struct actor *writer = world.all[reader->sender];
        if (end_is_sure || writer->status == TAPS_OK)
            EQUAL(reader->received, writer->written);
    }
    CHECK(total > 0);
}
