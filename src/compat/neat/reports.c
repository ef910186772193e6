/* Statistics, addresses and the socket. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "layer.h"

int neat_get_socket_fd(struct neat_flow *flow)
{
    return flow ? (int)host_number(&flow->ctx->host, flow->native, "socketDescriptor") : -1;
}

neat_error_code neat_get_stack(struct neat_flow *flow, void *ptr, size_t *size)
{
    if (!flow || !size)
        return NEAT_ERROR_BAD_ARGUMENT;
    size_t room = *size;
    neat_error_code result = flow->stack ? neat_get_property(flow->ctx, flow, "transport", ptr, &room) : NEAT_ERROR_UNABLE;
    if (result == NEAT_ERROR_MESSAGE_TOO_BIG)
        *size = room;
    return result;
}

int neat_getlpaddrs(struct neat_ctx *ctx, struct neat_flow *flow, struct sockaddr **addrs, const int local)
{
    if (!addrs)
        return -1;
    *addrs = NULL;
    if (!is_usable(ctx, flow))
        return -1;
    char text[8192], port[8];
    host_text(&ctx->host, flow->native, local ? "localAddresses" : "remoteAddresses", text, sizeof text);
    snprintf(port, sizeof port, "%u",
             (uint16_t)host_number(&ctx->host, flow->native, local ? "localPort" : "remotePort"));

    char *packed = NULL;
    size_t size = 0;
    int count = 0;
    for (struct json list = json_parse(text), item = {0}; json_next(list, NULL, &item);) {
        struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV}, *found;
        char *address = json_string(item), *grown;
        if (address && getaddrinfo(address, port, &hints, &found) == 0) {
            if ((grown = realloc(packed, size + found->ai_addrlen))) {
                packed = grown;
                memcpy(packed + size, found->ai_addr, found->ai_addrlen);
                size += found->ai_addrlen;
                count++;
            }
            freeaddrinfo(found);
        }
        free(address);
    }
    *addrs = (struct sockaddr *)(void *)packed;
    return count ? count : -1;
}

void neat_freelpaddrs(struct sockaddr *addrs)
{
    free(addrs);
}

static int socket_option(int fd, int name)
{
    int value = 0;
    getsockopt(fd, SOL_SOCKET, name, &value, &(socklen_t){sizeof value});
    return value;
}

void neat_get_max_buffer_sizes(struct neat_flow *flow, int *send, int *recv)
{
    int fd = neat_get_socket_fd(flow);
    if (send)
        *send = socket_option(fd, SO_SNDBUF);
    if (recv)
        *recv = socket_option(fd, SO_RCVBUF);
}

static void add_figure(struct text *json, int indent, const char *name, uint64_t value)
{
    bool is_first = json->length && json->bytes[json->length - 1] == '{';
    text_add(json, "%s\n%*s\"%s\": %" PRIu64, is_first ? "" : ",", indent, "", name, value);
}

static void add_tcp_figures(struct text *json, int fd)
{
    struct tcp_info info;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}))
        return;
    text_add(json, ",\n        \"tcpstats\": {");
    add_figure(json, 12, "retransmits", info.tcpi_retransmits);
    add_figure(json, 12, "pmtu", info.tcpi_pmtu);
    add_figure(json, 12, "rcv_ssthresh", info.tcpi_rcv_ssthresh);
    add_figure(json, 12, "rtt", info.tcpi_rtt);
    add_figure(json, 12, "rttvar", info.tcpi_rttvar);
    add_figure(json, 12, "ssthresh", info.tcpi_snd_ssthresh);
    add_figure(json, 12, "snd_cwnd", info.tcpi_snd_cwnd);
    add_figure(json, 12, "advmss", info.tcpi_advmss);
    add_figure(json, 12, "reordering", info.tcpi_reordering);
    add_figure(json, 12, "total retrans", info.tcpi_total_retrans);
    text_add(json, "\n        }");
}

static void add_flow(struct text *json, struct neat_flow *flow, unsigned number)
{
    int fd = neat_get_socket_fd(flow);
    /* A decimal comma of the program's locale would spoil the JSON. */
    int thousandths = (int)(flow->priority * 1000 + 0.5f);
    text_add(json, "%s\n    \"flow-%u\": {", number > 1 ? "," : "", number);
    add_figure(json, 8, "flow number", number);
    text_add(json, ",\n        \"remote_host\": ");
    text_quote(json, flow->remote_host ? flow->remote_host : "");
    add_figure(json, 8, "socket type", (unsigned)socket_option(fd, SO_TYPE));
    add_figure(json, 8, "sock_protocol", flow->stack);
    add_figure(json, 8, "port", flow->port);
    add_figure(json, 8, "ecn", flow->ecn);
    add_figure(json, 8, "qos", flow->qos);
    add_figure(json, 8, "write_size", (unsigned)socket_option(fd, SO_SNDBUF));
    add_figure(json, 8, "read_size", (unsigned)socket_option(fd, SO_RCVBUF));
    add_figure(json, 8, "bytes sent", flow->bytes_sent);
    add_figure(json, 8, "bytes received", flow->bytes_received);
    text_add(json, ",\n        \"priority\": %d.%03d", thousandths / 1000, thousandths % 1000);
    text_add(json, ",\n        \"flow_properties\": {");
    for (const struct property *property = flow->properties; property; property = property->next) {
        text_key(json, property->name);
        text_add(json, "%s", property->json);
    }
    text_add(json, "}");
    add_tcp_figures(json, fd);
    text_add(json, "\n    }");
}

neat_error_code neat_get_stats(struct neat_ctx *ctx, char **neat_stats)
{
    if (!ctx || !neat_stats)
        return NEAT_ERROR_BAD_ARGUMENT;
    struct text json = {0};
    struct neat_flow *flow;
    uint64_t sent = 0, received = 0;
    unsigned count = 0;
    text_add(&json, "{");
    TAILQ_FOREACH(flow, &ctx->flows, link) {
        if (flow->stage != RETIRED) {
            add_flow(&json, flow, ++count);
            sent += flow->bytes_sent;
            received += flow->bytes_received;
        }
    }
    add_figure(&json, 4, "Number of flows", count);
    add_figure(&json, 4, "Total bytes sent", sent);
    add_figure(&json, 4, "Total bytes received", received);
    text_add(&json, "\n}");
    *neat_stats = json.bytes;
    return json.bytes ? NEAT_OK : NEAT_ERROR_OUT_OF_MEMORY;
}
