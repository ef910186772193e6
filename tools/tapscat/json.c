/* Just enough to walk the compact, well-formed JSON that libtaps writes. */
#include "tapscat.h"

#include <stdlib.h>
#include <string.h>

/* Returns the ':', ',' or closing bracket that follows a value or a name. */
static const char *skip(const char *at)
{
    for (int depth = 0; *at && (depth || !strchr(":,]}", *at)); at++) {
        if (*at == '"')
            for (at++; *at != '"'; at++)
                at += *at == '\\';
        else
            depth += (*at == '[' || *at == '{') - (*at == ']' || *at == '}');
    }
    return at;
}

const char *json_first(const char *array)
{
    return array && (*array == '[' || *array == '{') && !strchr("]}", array[1]) ? array + 1 : NULL;
}

const char *json_next(const char *item)
{
    return item && *(item = skip(item)) == ',' ? item + 1 : NULL;
}

const char *json_member(const char *object, const char *name)
{
    size_t length = strlen(name);

    for (const char *key = json_first(object); key; key = json_next(skip(key) + 1))
        if (!strncmp(key + 1, name, length) && key[1 + length] == '"')
            return skip(key) + 1;
    return NULL;
}

const char *json_text(const char *value)
{
    static char buffers[8][512];
    static unsigned next;
    char *text = buffers[next++ % 8];
    size_t length = 0;

    /* Escapes of control characters stay as they are, so they cannot drive the terminal. */
    if (value && *value == '"')
        for (value++; *value != '"' && length < sizeof buffers[0] - 1; value++) {
            value += *value == '\\' && strchr("\"\\", value[1]);
            text[length++] = *value;
        }
    text[length] = '\0';
    return text;
}

double json_number(const char *value)
{
    return value && *value >= '0' && *value <= '9' ? strtod(value, NULL) : -1;
}
