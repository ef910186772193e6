/* What a layer has read from a flow, until the program takes it. */
#ifndef COMPAT_INBOX_H
#define COMPAT_INBOX_H

#include <stdbool.h>
#include <taps.h>

/* One message, or one read of a byte stream. */
struct parcel {
    struct parcel *next;
    size_t length, taken;
    /* The stream that it came on; for an unsent message, its context. */
    int label;
    unsigned char bytes[];
};

/* Start from zero. */
struct inbox {
    struct parcel *first, *last;
    /* The memory that the parcels take. */
    size_t size;
    bool has_ended;
};

/* Reads once. False if that brought neither data nor the end of data. */
bool inbox_fetch(struct inbox *inbox, struct taps_ctx *ctx, struct taps_flow *flow);
/* Adds a copy of `bytes`, if there is memory for it. */
void inbox_add(struct inbox *inbox, const unsigned char *bytes, size_t length, int label);
/* Takes the first parcel out, for the caller to free. NULL if there is none. */
struct parcel *inbox_pop(struct inbox *inbox);
void inbox_clear(struct inbox *inbox);

#endif
