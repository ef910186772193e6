#include "text.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void text_add(struct text *text, const char *format, ...)
{
    if (text->has_failed)
        return;
    va_list arguments;
    va_start(arguments, format);
    int more = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);

    char *grown = more < 0 ? NULL : realloc(text->bytes, text->length + (size_t)more + 1);
    if (!grown) {
        free(text->bytes);
        *text = (struct text){.has_failed = true};
        return;
    }
    va_start(arguments, format);
    vsnprintf(grown + text->length, (size_t)more + 1, format, arguments);
    va_end(arguments);
    text->bytes = grown;
    text->length += (size_t)more;
}

void text_quote(struct text *text, const char *string)
{
    text_add(text, "\"");
    while (*string) {
        int plain = 0;
        while ((unsigned char)string[plain] >= ' ' && !strchr("\"\\", string[plain]))
            plain++;
        if (plain)
            text_add(text, "%.*s", plain, string);
        else
            text_add(text, "\\u%04x", *string);
        string += plain ? plain : 1;
    }
    text_add(text, "\"");
}

void text_separate(struct text *text)
{
    if (text->length && !strchr("{[", text->bytes[text->length - 1]))
        text_add(text, ", ");
}

void text_key(struct text *text, const char *name)
{
    text_separate(text);
    text_quote(text, name);
    text_add(text, ": ");
}
