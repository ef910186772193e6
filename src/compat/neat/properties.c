/* A flow's properties as the program set them. Those that the layer has no use for go to libtaps. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "layer.h"

void properties_free(struct property *first)
{
    for (struct property *next; first; first = next) {
        next = first->next;
        free(first->name);
        free(first->json);
        free(first);
    }
}

/* Takes over both strings, of which either is NULL if memory ran out. */
static bool put(struct property **list, char *name, char *json)
{
    while (name && *list && strcmp((*list)->name, name))
        list = &(*list)->next;
    if (!name || !json || (!*list && !(*list = calloc(1, sizeof **list)))) {
        free(name);
        free(json);
        return false;
    }
    free((*list)->name);
    free((*list)->json);
    (*list)->name = name;
    (*list)->json = json;
    return true;
}

void property_put_string(struct neat_flow *flow, const char *name, const char *string)
{
    struct text json = {0};
    text_add(&json, "{\"value\": ");
    text_quote(&json, string);
    text_add(&json, "}");
    put(&flow->properties, strdup(name), json.bytes);
}

void property_put_number(struct neat_flow *flow, const char *name, int64_t number)
{
    struct text json = {0};
    text_add(&json, "{\"value\": %" PRId64 "}", number);
    put(&flow->properties, strdup(name), json.bytes);
}

struct json property_get(const struct neat_flow *flow, const char *name)
{
    for (const struct property *property = flow->properties; property; property = property->next)
        if (!strcmp(property->name, name))
            return json_parse(property->json);
    return (struct json){0};
}

struct json property_value(struct json property)
{
    return json_kind(property) == '{' ? json_member(property, "value") : property;
}

/* These are read when the flow starts, or are NEAT's reports on it. */
static bool is_the_layers(const char *name)
{
    static const char *const names[] = {"transport", "transport_type", "security", "verification",
                                        "multihoming", "local_ips", "__he_delay", "tproxy",
                                        "port", "domain_name"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        if (!strcmp(name, names[i]))
            return true;
    return false;
}

static taps_error_code set_natively(struct neat_flow *flow, const char *prefix, struct json key,
                                    struct json value)
{
    struct text json = {0};
    text_add(&json, "{\"%s%.*s: %.*s", prefix, key.length - 1, key.start + 1, value.length, value.start);
    return host_set(&flow->ctx->host, flow->native, &json);
}

static neat_error_code pass_on(struct neat_flow *flow, const char *name, struct json key, struct json value)
{
    size_t no_room = 0;
    if (!flow->native || is_the_layers(name))
        return NEAT_OK;
    bool is_native = taps_get_property(flow->ctx->host.taps, flow->native, name, &(char){0}, &no_room) !=
                     TAPS_ERROR_BAD_ARGUMENT;
    if (is_native && name[0] != '_') {
        taps_error_code status = set_natively(flow, "", key, value);
        /* A name in NEAT's style can be a native one by chance, with other values. */
        if (status == TAPS_OK || strpbrk(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ."))
            return flow_result(flow, status);
        host_check(&flow->ctx->host, status);
    }
    host_check(&flow->ctx->host, set_natively(flow, name[0] == '_' ? "" : "_", key, value));
    return NEAT_OK;
}

neat_error_code neat_set_property(struct neat_ctx *ctx, struct neat_flow *flow, const char *properties)
{
    if (!is_usable(ctx, flow) || !properties)
        return NEAT_ERROR_BAD_ARGUMENT;
    struct json object = json_parse(properties), key, value = {0};
    if (*properties && json_kind(object) != '{') {
        log_say(TAPS_LOG_WARNING, "the properties are not a valid JSON object: %.200s", properties);
        return NEAT_ERROR_BAD_ARGUMENT;
    }
    while (json_next(object, &key, &value)) {
        char *name = json_string(key);
        neat_error_code result = name ? pass_on(flow, name, key, value) : NEAT_ERROR_OUT_OF_MEMORY;
        if (result != NEAT_OK) {
            free(name);
            return result;
        }
        if (!put(&flow->properties, name, strndup(value.start, (size_t)value.length)))
            return NEAT_ERROR_OUT_OF_MEMORY;
    }
    return NEAT_OK;
}

neat_error_code copy_out(const void *value, size_t length, bool is_string, void *out, size_t *size)
{
    if (*size < length + is_string || !out) {
        *size = length + is_string;
        return NEAT_ERROR_MESSAGE_TOO_BIG;
    }
    memcpy(out, value, length + is_string);
    *size = length;
    return NEAT_OK;
}

neat_error_code neat_get_property(struct neat_ctx *ctx, struct neat_flow *flow, const char *name, void *ptr,
                                  size_t *size)
{
    if (!is_usable(ctx, flow) || !name || !size)
        return NEAT_ERROR_BAD_ARGUMENT;
    struct json value = property_value(property_get(flow, name));
    char kind = json_kind(value), *end = NULL, *string = json_string(value);
    if (string) {
        neat_error_code result = copy_out(string, strlen(string), true, ptr, size);
        free(string);
        return result;
    }
    bool is_boolean = kind == 't' || kind == 'f';
    int64_t number = is_boolean || !kind ? kind == 't' : strtoll(value.start, &end, 10);
    if (!is_boolean && (!kind || end != value.start + value.length))
        return NEAT_ERROR_UNABLE;
    return copy_out(&number, sizeof number, false, ptr, size);
}
