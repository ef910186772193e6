/* A string that grows, for building JSON. */
#ifndef COMPAT_TEXT_H
#define COMPAT_TEXT_H

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>

/* Start from zero, and free `bytes`. Once memory runs out, `bytes` stays NULL. */
struct text {
    char *bytes;
    size_t length;
    bool has_failed;
};

__attribute__((format(printf, 2, 3))) void text_add(struct text *text, const char *format, ...);
/* Adds `string` as a JSON string. */
void text_quote(struct text *text, const char *string);
/* Adds a comma, unless an object or array has just been opened. */
void text_separate(struct text *text);
/* Starts a member of an object. */
void text_key(struct text *text, const char *name);

#endif
