/* Reads strict JSON in place. */
#ifndef NEAT_JSON_H
#define NEAT_JSON_H

#include <stdbool.h>

/* The text of one valid value. `start` is NULL for one that is absent. */
struct json {
    const char *start;
    int length;
};

/* The one value that `text` holds; absent if it is anything else, or nests too deeply. */
struct json json_parse(const char *text);
/* Its first character, which tells its type; 0 if it is absent. */
char json_kind(struct json value);
/* Steps `*item`, at first absent, through an array or object. `key` may be NULL. */
bool json_next(struct json container, struct json *key, struct json *item);
struct json json_member(struct json object, const char *name);
/* Whether it is this string. */
bool json_is(struct json value, const char *string);
/* A string's characters, for the caller to free. NULL for any other value. */
char *json_string(struct json value);

#endif
