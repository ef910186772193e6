#define _GNU_SOURCE
#include "web.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct request {
    size_t length;
    char text[65536];
};

static char page[32768];
static web_offer_fx *take_offer;

void web_respond(struct taps_ctx *ctx, struct taps_flow *request, const char *status, const char *type, const char *body)
{
    char *response;
    int length = asprintf(&response, "HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %zu\r\nConnection: close\r\n\r\n%s",
                          status, type, strlen(body), body);

    if (length >= 0) {
        taps_write(ctx, request, (unsigned char *)response, (uint32_t)length, NULL, 0);
        free(response);
    }
    taps_close(ctx, request);
}

static taps_error_code on_readable(struct taps_flow_operations *ops)
{
    struct request *request = ops->userData;
    uint32_t room = (uint32_t)(sizeof request->text - 1 - request->length), length;

    if (!room || taps_read(ops->ctx, ops->flow, (unsigned char *)request->text + request->length, room, &length, NULL, 0))
        return room ? TAPS_OK : taps_abort(ops->ctx, ops->flow);
    request->length += length;

    char *body = strstr(request->text, "\r\n\r\n"), *size = strcasestr(request->text, "\r\nContent-Length:");
    if (!body || (size && strlen(body + 4) < strtoul(strchr(size, ':') + 1, NULL, 10)))
        return TAPS_OK;
    ops->on_readable = NULL;
    body[2] = '\0';
    if (!strncmp(request->text, "GET / ", 6))
        web_respond(ops->ctx, ops->flow, "200 OK", "text/html; charset=utf-8", page);
    /* A page from elsewhere cannot send this type without our leave, or have this host. */
    else if (!strncmp(request->text, "POST /offer ", 12) && strcasestr(request->text, "\r\nContent-Type: application/sdp\r") &&
             strcasestr(request->text, "\r\nHost: 127.0.0.1:"))
        take_offer(ops->ctx, ops->flow, body + 4);
    else
        web_respond(ops->ctx, ops->flow, "404 Not Found", "text/plain", "There is only one page.\n");
    return TAPS_OK;
}

static taps_error_code on_close(struct taps_flow_operations *ops)
{
    free(ops->userData);
    return TAPS_OK;
}

static taps_error_code on_connected(struct taps_flow_operations *ops)
{
    if (!(ops->userData = calloc(1, sizeof(struct request))))
        return taps_abort(ops->ctx, ops->flow);
    ops->on_readable = on_readable, ops->on_close = on_close;
    return TAPS_OK;
}

int web_serve(struct taps_ctx *ctx, const char *page_file, uint16_t port, web_offer_fx *on_offer)
{
    struct taps_flow *listener = taps_new_flow(ctx);
    struct taps_flow_operations ops = {.on_connected = on_connected};
    FILE *file = fopen(page_file, "r");
    int64_t chosen;

    if (!file || !fread(page, 1, sizeof page - 1, file) || fclose(file))
        return perror(page_file), 1;
    take_offer = on_offer;
    if (taps_set_property(ctx, listener, "{local_ips: '127.0.0.1', idleTimeout: '30s'}") ||
        taps_set_operations(ctx, listener, &ops) || taps_accept(ctx, listener, port, NULL, 0) ||
        taps_get_property(ctx, listener, "port", &chosen, &(size_t){sizeof chosen}))
        return 1;
    printf("Open http://127.0.0.1:%d/\n", (int)chosen);
    return 0;
}
