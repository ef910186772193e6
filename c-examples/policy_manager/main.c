/*
 * A policy manager that ranks with a Lua script:
 *
 *     policy_manager rank.lua /run/taps/requests /run/taps/outcomes
 *
 * Flows reach it through the properties "policyManager" and "policyFeedback". Each connection brings
 * one JSON message, which ends with the sender's end of data.
 */
#include "script.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <taps.h>

enum { LONGEST = 1 << 20, CHUNK = 16384 };

struct message {
    int wants_reply;
    size_t length;
    char *text;
};

static struct taps_ctx *context;
static lua_State *lua;

static void answer(struct taps_flow_operations *ops, const struct message *message)
{
    json_t *json = json_loadb(message->text, message->length, 0, NULL);
    json_t *reply = message->wants_reply ? script_rank(lua, json) : NULL;
    char *text = reply ? json_dumps(reply, JSON_COMPACT) : NULL;

    if (!message->wants_reply)
        script_learn(lua, json);
    if (text && !taps_write(ops->ctx, ops->flow, (unsigned char *)text, (uint32_t)strlen(text), NULL, 0))
        taps_write(ops->ctx, ops->flow, (const unsigned char *)"\n", 1, NULL, 0);
    free(text);
    json_decref(reply);
    json_decref(json);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    struct message *message = ops->userData;
    char *text = message->length < LONGEST ? realloc(message->text, message->length + CHUNK) : NULL;
    uint32_t length;

    if (!text)
        return taps_abort(ops->ctx, ops->flow);
    message->text = text;
    if (taps_read(ops->ctx, ops->flow, (unsigned char *)text + message->length, CHUNK, &length, NULL, 0))
        return TAPS_OK;
    message->length += length;
    if (length == 0)
        answer(ops, message);
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    free(((struct message *)ops->userData)->text);
    free(ops->userData);
    return TAPS_OK;
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    struct message *message = calloc(1, sizeof *message);

    if (!message)
        return taps_abort(ops->ctx, ops->flow);
    message->wants_reply = ops->userData != NULL;
    ops->userData = message;
    ops->on_readable = on_readable;
    ops->on_close = on_close;
    return TAPS_OK;
}

static taps_error_code serve(const char *path, int replies)
{
    struct taps_flow *flow = taps_new_flow(context);
    struct taps_flow_operations ops = {.on_connected = on_connected, .userData = replies ? lua : NULL};
    json_t *json = json_pack("{s:s,s:s}", "transportAddress", path, "idleTimeout", "5s");
    char *properties = json_dumps(json, 0);
    int failed = taps_set_property(context, flow, properties) || taps_set_operations(context, flow, &ops) ||
                 taps_accept(context, flow, 0, NULL, 0);

    free(properties);
    json_decref(json);
    return failed;
}

static void on_signal(int number)
{
    (void)number;
    taps_stop_event_loop(context);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return fprintf(stderr, "usage: %s SCRIPT.lua REQUEST-SOCKET FEEDBACK-SOCKET\n", argv[0]), 2;
    if (!(lua = script_load(argv[1])))
        return 1;

    context = taps_init_ctx();
    signal(SIGINT, on_signal);
    signal(SIGTERM, on_signal);
    int failed = serve(argv[3], 0) || serve(argv[2], 1) || taps_start_event_loop(context, TAPS_RUN_DEFAULT);
    if (failed)
        fprintf(stderr, "%s\n", taps_last_error(context));
    taps_free_ctx(context);
    lua_close(lua);
    return failed;
}
