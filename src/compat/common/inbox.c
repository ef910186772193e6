#include "inbox.h"

#include <stdlib.h>
#include <string.h>

static void append(struct inbox *inbox, struct parcel *parcel, size_t length, int label)
{
    /* Assigning the whole struct would overwrite the bytes that lie in its padding. */
    parcel->next = NULL;
    parcel->length = length;
    parcel->taken = 0;
    parcel->label = label;
    *(inbox->first ? &inbox->last->next : &inbox->first) = parcel;
    inbox->last = parcel;
    inbox->size += sizeof *parcel + length;
}

bool inbox_fetch(struct inbox *inbox, struct taps_ctx *ctx, struct taps_flow *flow)
{
    if (!flow || inbox->has_ended)
        return false;
    TAPS_OPTARGS_DECLARE(2);
    TAPS_OPTARG_INT(TAPS_TAG_FINAL, 0);
    TAPS_OPTARG_INT(TAPS_TAG_STREAM_ID, 0);
    struct parcel *parcel = NULL;
    uint32_t length = 0;
    taps_error_code status = TAPS_ERROR_MESSAGE_TOO_BIG;
    for (uint32_t room = 65536; room && status == TAPS_ERROR_MESSAGE_TOO_BIG; room *= 2) {
        free(parcel);
        if (!(parcel = malloc(sizeof *parcel + room)))
            return false;
        status = taps_read(ctx, flow, parcel->bytes, room, &length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
    }
    if (status != TAPS_OK || TAPS_OPTARGS[0].value.integer) {
        free(parcel);
        return inbox->has_ended = status == TAPS_OK;
    }
    struct parcel *shrunk = realloc(parcel, sizeof *parcel + length);
    append(inbox, shrunk ? shrunk : parcel, length, TAPS_OPTARGS[1].value.integer);
    return true;
}

void inbox_add(struct inbox *inbox, const unsigned char *bytes, size_t length, int label)
{
    struct parcel *parcel = malloc(sizeof *parcel + length);
    if (!parcel)
        return;
    append(inbox, parcel, length, label);
    if (length)
        memcpy(parcel->bytes, bytes, length);
}

struct parcel *inbox_pop(struct inbox *inbox)
{
    struct parcel *parcel = inbox->first;
    if (parcel) {
        inbox->first = parcel->next;
        inbox->size -= sizeof *parcel + parcel->length;
    }
    return parcel;
}

void inbox_clear(struct inbox *inbox)
{
    while (inbox->first)
        free(inbox_pop(inbox));
}
