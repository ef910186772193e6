#include "json.h"

#include <stdlib.h>
#include <string.h>

enum { DEEPEST = 30, LONGEST = 1 << 20 };

static const char escapes[] = "\"\\/bfnrt", escaped[] = "\"\\/\b\f\n\r\t";

/* Each skip_ function returns what follows, or NULL if the text is not what it skips. */

static const char *skip_space(const char *at)
{
    return at ? at + strspn(at, " \t\r\n") : NULL;
}

static const char *skip_digits(const char *at)
{
    size_t count = strspn(at, "0123456789");
    return count ? at + count : NULL;
}

static const char *skip_number(const char *at)
{
    at += *at == '-';
    at = *at == '0' ? at + 1 : skip_digits(at);
    if (at && *at == '.')
        at = skip_digits(at + 1);
    if (at && (*at == 'e' || *at == 'E'))
        at = skip_digits(at + 1 + (at[1] == '+' || at[1] == '-'));
    return at;
}

static const char *skip_string(const char *at)
{
    if (*at++ != '"')
        return NULL;
    for (; *at != '"'; at++) {
        if ((unsigned char)*at < ' ')
            return NULL;
        if (*at != '\\')
            continue;
        bool is_code = *++at == 'u' && strspn(at + 1, "0123456789abcdefABCDEF") >= 4 &&
                       strncmp(at + 1, "0000", 4) != 0;
        if (!is_code && !(*at && strchr(escapes, *at)))
            return NULL;
    }
    return at + 1;
}

static const char *skip_value(const char *at, int depth);

static const char *skip_container(const char *at, int depth)
{
    char close = *at == '{' ? '}' : ']';
    if (*skip_space(at + 1) == close)
        return skip_space(at + 1) + 1;
    do {
        if (close == '}' && (!(at = skip_space(skip_string(skip_space(at + 1)))) || *at != ':'))
            return NULL;
        at = skip_space(skip_value(skip_space(at + 1), depth + 1));
    } while (at && *at == ',');
    return at && *at == close ? at + 1 : NULL;
}

static const char *skip_value(const char *at, int depth)
{
    static const char *const words[] = {"true", "false", "null"};
    for (int i = 0; i < 3; i++)
        if (!strncmp(at, words[i], strlen(words[i])))
            return at + strlen(words[i]);
    if (*at == '{' || *at == '[')
        return depth < DEEPEST ? skip_container(at, depth) : NULL;
    return *at == '"' ? skip_string(at) : skip_number(at);
}

static struct json value_at(const char *at)
{
    const char *start = skip_space(at), *end = skip_value(start, 0);
    return end ? (struct json){start, (int)(end - start)} : (struct json){0};
}

static const char *after(struct json value)
{
    return skip_space(value.start + value.length);
}

struct json json_parse(const char *text)
{
    struct json value = strlen(text) <= LONGEST ? value_at(text) : (struct json){0};
    return value.start && !*after(value) ? value : (struct json){0};
}

char json_kind(struct json value)
{
    return value.start ? *value.start : 0;
}

bool json_next(struct json container, struct json *key, struct json *item)
{
    if (json_kind(container) != '{' && json_kind(container) != '[')
        return false;
    const char *at = item->start ? after(*item) : container.start;
    if (item->start && *at != ',')
        return false;
    *item = value_at(at + 1);
    if (item->start && json_kind(container) == '{') {
        if (key)
            *key = *item;
        *item = value_at(after(*item) + 1);
    }
    return item->start != NULL;
}

struct json json_member(struct json object, const char *name)
{
    struct json key, item = {0}, last = {0};
    while (json_kind(object) == '{' && json_next(object, &key, &item))
        if (json_is(key, name))
            last = item;
    return last;
}

bool json_is(struct json value, const char *string)
{
    char *characters = json_string(value);
    bool is_same = characters && !strcmp(characters, string);
    free(characters);
    return is_same;
}

static unsigned code_at(const char *digits)
{
    return (unsigned)strtoul((char[]){digits[0], digits[1], digits[2], digits[3], 0}, NULL, 16);
}

static char *put_utf8(char *out, unsigned code)
{
    int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *out++ = (char)(more ? (0xff80 >> more) | (code >> (6 * more)) : code);
    while (more--)
        *out++ = (char)(0x80 | ((code >> (6 * more)) & 0x3f));
    return out;
}

char *json_string(struct json value)
{
    char *string = json_kind(value) == '"' ? malloc((size_t)value.length) : NULL, *out = string;
    if (!string)
        return NULL;
    for (const char *at = value.start + 1; *at != '"'; at++) {
        if (*at != '\\') {
            *out++ = *at;
        } else if (*++at != 'u') {
            *out++ = escaped[strchr(escapes, *at) - escapes];
        } else {
            unsigned code = code_at(at + 1);
            at += 4;
            if (code >> 10 == 0x36 && !strncmp(at + 1, "\\u", 2) && code_at(at + 3) >> 10 == 0x37) {
                code = 0x10000 + ((code & 0x3ff) << 10) + (code_at(at + 3) & 0x3ff);
                at += 6;
            }
            out = put_utf8(out, code >> 11 == 0x1b ? 0xfffd : code);
        }
    }
    *out = '\0';
    return string;
}
