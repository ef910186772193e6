#include "inbox.h"

#include <stdlib.h>
#include <string.h>

static void append(struct inbox *inbox, struct inbox_entry *entry, size_t length, int label)
{
    /* Assigning the whole struct would overwrite the bytes that lie in its padding. */
    entry->next = NULL;
    entry->length = length;
    entry->taken = 0;
    entry->label = label;
    *(inbox->first ? &inbox->last->next : &inbox->first) = entry;
    inbox->last = entry;
    inbox->size += sizeof *entry + length;
}

bool inbox_fetch(struct inbox *inbox, struct taps_ctx *ctx, struct taps_flow *flow)
{
    if (!flow || inbox->has_ended)
        return false;
    TAPS_OPTARGS_DECLARE(2);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);
    TAPS_OPTARG_INT(TAPS_TAG_STREAM_ID, 0);
    struct inbox_entry *entry = NULL;
    uint32_t length = 0;
    taps_error_code status = TAPS_ERROR_MESSAGE_TOO_BIG;
    for (uint32_t room = 65536; room && status == TAPS_ERROR_MESSAGE_TOO_BIG; room *= 2) {
        free(entry);
        if (!(entry = malloc(sizeof *entry + room)))
            return false;
        status = taps_read(ctx, flow, entry->bytes, room, &length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
    }
    if (status != TAPS_OK || TAPS_OPTARGS[0].value.integer) {
        free(entry);
        return inbox->has_ended = status == TAPS_OK;
    }
    struct inbox_entry *shrunk = realloc(entry, sizeof *entry + length);
    append(inbox, shrunk ? shrunk : entry, length, TAPS_OPTARGS[1].value.integer);
    return true;
}

void inbox_add(struct inbox *inbox, const unsigned char *bytes, size_t length, int label)
{
    struct inbox_entry *entry = malloc(sizeof *entry + length);
    if (!entry)
        return;
    append(inbox, entry, length, label);
    if (length)
        memcpy(entry->bytes, bytes, length);
}

struct inbox_entry *inbox_pop(struct inbox *inbox)
{
    struct inbox_entry *entry = inbox->first;
    if (entry) {
        inbox->first = entry->next;
        inbox->size -= sizeof *entry + entry->length;
    }
    return entry;
}

void inbox_clear(struct inbox *inbox)
{
    while (inbox->first)
        free(inbox_pop(inbox));
}
