/* Where to connect to, or to listen. */
#include "tapscat.h"

#include <netdb.h>
#include <stdlib.h>
#include <string.h>

bool is_number(const char *text)
{
    return *text && !text[strspn(text, "0123456789")];
}

static void parse_port(const char *text, struct options *options)
{
    char *end;
    long port = strtol(text, &end, 10);

    if (end != text && *end == '-' && is_number(end + 1))
        wrong_usage("a range of ports needs a loop, as in: for port in $(seq FIRST LAST); do tapscat -z HOST $port; done");
    else if (*end || end == text)
        options->service = text;
    else if (port < 0 || port > 65535)
        wrong_usage("a port is a number from 0 to 65535");
    else
        options->port = (uint16_t)port;
}

/* Cuts HOST:PORT or [HOST]:PORT in two, and returns the port. A bare IPv6 address has none. */
static const char *split(char *text, struct options *options)
{
    char *colon = strrchr(text, ':');
    const char *comma = strchr(text, ',');

    if (!colon || !colon[1])
        return NULL;
    if (*text == '[' && colon[-1] == ']')
        text++, colon[-1] = '\0';
    /* What stands before a comma, as in a SCION address, may have colons of its own. */
    else if (colon[-1] != ']' && colon != strchr(comma ? comma : text, ':'))
        return NULL;
    *colon = '\0';
    options->host = *text ? text : NULL;
    return colon + 1;
}

static void apply_family(const struct address_options *given, struct options *options, struct taps_ctx *ctx,
                         struct taps_flow *flow)
{
    static char address[NI_MAXHOST];
    struct addrinfo *found, wanted = {.ai_flags = AI_NUMERICHOST};

    if (given->is_numeric && options->host) {
        if (getaddrinfo(options->host, NULL, &wanted, &found))
            wrong_usage("with -n, the host must be an IP address");
        freeaddrinfo(found);
    }
    if (given->family == AF_UNSPEC)
        return;
    if (options->host && !getaddrinfo(options->host, NULL, &wanted, &found)) {
        if (found->ai_family != given->family)
            wrong_usage("%s is no IPv%d address", options->host, given->family == AF_INET ? 4 : 6);
        freeaddrinfo(found);
    }
    if (!options->listen || !options->host) {
        set_text(ctx, flow, "local_ips", given->family == AF_INET ? "0.0.0.0" : "::");
        return;
    }
    if (getaddrinfo(options->host, NULL, &(struct addrinfo){.ai_family = given->family}, &found) ||
        getnameinfo(found->ai_addr, found->ai_addrlen, address, sizeof address, NULL, 0, NI_NUMERICHOST))
        wrong_usage("%s has no IPv%d address", options->host, given->family == AF_INET ? 4 : 6);
    freeaddrinfo(found);
    options->host = address;
}

void parse_operands(int count, char **operands, const struct address_options *given, struct options *options,
                    struct taps_ctx *ctx, struct taps_flow *flow)
{
    const char *port = options->listen ? given->port : NULL;

    if (count == 1 && (given->family == AF_UNIX || strchr("/.@", operands[0][0]))) {
        options->host = options->listen ? NULL : operands[0];
        set_text(ctx, flow, "transportAddress", operands[0]);
        return;
    }
    if (given->family == AF_UNIX)
        wrong_usage("-U takes the path of a socket, and no port");
    if (port && count && is_number(operands[count - 1]))
        wrong_usage("the port is given twice");
    if (port && count <= 1) {
        options->host = count ? operands[0] : NULL;
    } else if (count == 2 && !port) {
        options->host = operands[0], port = operands[1];
    } else {
        port = count == 1 ? split(operands[0], options) : NULL;
        port = !port && count == 1 && options->listen ? operands[0] : port;
    }
    if (!port || (!options->host && !options->listen))
        wrong_usage(options->listen ? "expected [ADDRESS] PORT" : "expected HOST PORT");
    parse_port(port, options);
    if (given->port && !options->listen)
        set_number(ctx, flow, "localPort", strtol(given->port, NULL, 10));
    apply_family(given, options, ctx, flow);
}
