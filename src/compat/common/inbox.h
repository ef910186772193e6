/* What a layer has read from a flow, until the program takes it. */
#ifndef COMPAT_INBOX_H
#define COMPAT_INBOX_H

#include <stdbool.h>
#include <taps.h>

/* One message, or one read of a byte stream. */
struct inbox_entry {
    struct inbox_entry *next;
    size_t length, taken;
    /* The stream that it came on; for an unsent message, its context. */
    int label;
    unsigned char bytes[];
};

/* Start from zero. */
struct inbox {
    struct inbox_entry *first, *last;
    /* The memory that the entries take. */
    size_t size;
    bool has_ended;
};

/* Reads once. False if that brought neither data nor the end of data. */
bool inbox_fetch(struct inbox *inbox, struct taps_ctx *ctx, struct taps_flow *flow);
/* Adds a copy of `bytes`, if there is memory for it. */
void inbox_add(struct inbox *inbox, const unsigned char *bytes, size_t length, int label);
/* Takes the first entry out, for the caller to free. NULL if there is none. */
struct inbox_entry *inbox_pop(struct inbox *inbox);
void inbox_clear(struct inbox *inbox);

#endif
