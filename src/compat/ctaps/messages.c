/* Messages, their properties and their contexts. */
#include "values.h"

ct_message_t *ct_message_new(void)
{
    return calloc(1, sizeof(ct_message_t));
}

void ct_message_free(ct_message_t *message)
{
    if (message)
        free(message->content);
    free(message);
}

static bool replace_content(ct_message_t *message, const void *content, size_t length)
{
    if (!content) {
        free(message->content);
        *message = (ct_message_t){0};
        return true;
    }
    /* A NUL beyond the length saves a program that prints what a peer sent. */
    char *copy = length < SIZE_MAX ? malloc(length + 1) : NULL;
    if (!copy) {
        log_say(TAPS_LOG_ERROR, "out of memory for a message of %zu bytes", length);
        return false;
    }
    if (length)
        memcpy(copy, content, length);
    copy[length] = '\0';
    free(message->content);
    *message = (ct_message_t){copy, length};
    return true;
}

ct_message_t *ct_message_new_with_content(const char *content, size_t length)
{
    ct_message_t *message = ct_message_new();
    if (!message || replace_content(message, content, length))
        return message;
    free(message);
    return NULL;
}

ct_message_t *ct_message_deep_copy(const ct_message_t *message)
{
    return message ? ct_message_new_with_content(message->content, message->length) : NULL;
}

size_t ct_message_get_length(const ct_message_t *message)
{
    return message ? message->length : 0;
}

const char *ct_message_get_content(const ct_message_t *message)
{
    return message ? message->content : NULL;
}

void ct_message_set_content(ct_message_t *message, const void *content, size_t length)
{
    if (message)
        replace_content(message, content, length);
}

#define ACCESSORS(type, name, initial)                                                             \
    type ct_message_properties_get_##name(const ct_message_properties_t *properties)               \
    {                                                                                              \
        return properties ? properties->name : initial;                                            \
    }                                                                                              \
    void ct_message_properties_set_##name(ct_message_properties_t *properties, type value)         \
    {                                                                                              \
        if (properties)                                                                            \
            properties->name = value;                                                              \
    }                                                                                              \
    type ct_message_context_get_##name(const ct_message_context_t *context)                        \
    {                                                                                              \
        return context ? context->properties.name : initial;                                       \
    }                                                                                              \
    void ct_message_context_set_##name(ct_message_context_t *context, type value)                  \
    {                                                                                              \
        if (context)                                                                               \
            context->properties.name = value;                                                      \
    }
CT_MESSAGE_PROPERTIES(ACCESSORS)

ct_message_properties_t *ct_message_properties_new(void)
{
    ct_message_properties_t *properties = malloc(sizeof *properties);
    if (properties)
        *properties = DEFAULT_MESSAGE_PROPERTIES;
    return properties;
}

void ct_message_properties_free(ct_message_properties_t *properties)
{
    free(properties);
}

ct_message_context_t *ct_message_context_new(void)
{
    ct_message_context_t *context = malloc(sizeof *context);
    if (context)
        *context = (ct_message_context_t){.properties = DEFAULT_MESSAGE_PROPERTIES, .is_allocated = true};
    return context;
}

void ct_message_context_free(ct_message_context_t *context)
{
    if (context && context->is_allocated)
        free(context);
}

const ct_message_properties_t *ct_message_context_get_message_properties(const ct_message_context_t *context)
{
    return context ? &context->properties : NULL;
}

const ct_remote_endpoint_t *ct_message_context_get_remote_endpoint(const ct_message_context_t *context)
{
    return context ? context->remote : NULL;
}

const ct_local_endpoint_t *ct_message_context_get_local_endpoint(const ct_message_context_t *context)
{
    return context ? context->local : NULL;
}

void *ct_message_context_get_receive_context(const ct_message_context_t *context)
{
    return context ? context->receive_context : NULL;
}
