/* Local and remote endpoints. */
#include <arpa/inet.h>
#include <netdb.h>

#include "values.h"

bool endpoint_copy(struct endpoint *to, const struct endpoint *from)
{
    memcpy(to->address, from->address, sizeof to->address);
    to->port = from->port;
    to->is_resolved = from->is_resolved;
    return !replace_string(&to->name, from->name) && !replace_string(&to->service, from->service);
}

void endpoint_clear(struct endpoint *endpoint)
{
    replace_string(&endpoint->name, NULL);
    replace_string(&endpoint->service, NULL);
}

int endpoint_port(const struct endpoint *endpoint)
{
    struct addrinfo hints = {.ai_family = AF_INET, .ai_flags = AI_PASSIVE}, *found;
    if (!endpoint->service)
        return endpoint->port;
    if (getaddrinfo(NULL, endpoint->service, &hints, &found)) {
        log_say(TAPS_LOG_WARNING, "unknown service \"%s\"", endpoint->service);
        return -1;
    }
    int port = ntohs(((struct sockaddr_in *)(void *)found->ai_addr)->sin_port);
    freeaddrinfo(found);
    return port;
}

static int set_address(struct endpoint *endpoint, int family, const void *address)
{
    return inet_ntop(family, address, endpoint->address, sizeof endpoint->address) ? 0 : -EINVAL;
}

static int set_socket_address(struct endpoint *endpoint, const struct sockaddr_storage *from)
{
    const struct sockaddr_in *v4 = (const void *)from;
    const struct sockaddr_in6 *v6 = (const void *)from;
    if (!from || (from->ss_family != AF_INET && from->ss_family != AF_INET6))
        return -EINVAL;
    bool is_v4 = from->ss_family == AF_INET;
    endpoint->is_resolved = true;
    endpoint->port = ntohs(is_v4 ? v4->sin_port : v6->sin6_port);
    return getnameinfo((const void *)from, is_v4 ? sizeof *v4 : sizeof *v6, endpoint->address,
                       sizeof endpoint->address, NULL, 0, NI_NUMERICHOST)
               ? -EINVAL
               : 0;
}

/* What the two kinds have alike. `is_named` says whether an address would clash with a host name. */
#define ENDPOINT_CALLS(kind, is_named)                                                             \
    kind##_t *kind##_new(void)                                                                     \
    {                                                                                              \
        return calloc(1, sizeof(kind##_t));                                                        \
    }                                                                                              \
    void kind##_free(kind##_t *endpoint)                                                           \
    {                                                                                              \
        if (endpoint)                                                                              \
            endpoint_clear(&endpoint->is);                                                         \
        free(endpoint);                                                                            \
    }                                                                                              \
    kind##_t *kind##_deep_copy(const kind##_t *endpoint)                                           \
    {                                                                                              \
        kind##_t *copy = endpoint ? kind##_new() : NULL;                                           \
        if (!copy || endpoint_copy(&copy->is, &endpoint->is))                                      \
            return copy;                                                                           \
        kind##_free(copy);                                                                         \
        return NULL;                                                                               \
    }                                                                                              \
    void kind##_with_port(kind##_t *endpoint, uint16_t port)                                       \
    {                                                                                              \
        if (endpoint)                                                                              \
            endpoint->is.port = port;                                                              \
    }                                                                                              \
    int kind##_with_service(kind##_t *endpoint, const char *service)                               \
    {                                                                                              \
        return endpoint ? replace_string(&endpoint->is.service, service) : -EINVAL;                \
    }                                                                                              \
    const char *kind##_get_service(const kind##_t *endpoint)                                       \
    {                                                                                              \
        return endpoint ? endpoint->is.service : NULL;                                             \
    }                                                                                              \
    int kind##_with_ipv4(kind##_t *endpoint, in_addr_t ipv4_addr)                                  \
    {                                                                                              \
        return !endpoint || (is_named) ? -EINVAL : set_address(&endpoint->is, AF_INET, &ipv4_addr); \
    }                                                                                              \
    int kind##_with_ipv6(kind##_t *endpoint, struct in6_addr ipv6_addr)                            \
    {                                                                                              \
        return !endpoint || (is_named) ? -EINVAL : set_address(&endpoint->is, AF_INET6, &ipv6_addr); \
    }                                                                                              \
    int kind##_from_sockaddr(kind##_t *endpoint, const struct sockaddr_storage *addr)              \
    {                                                                                              \
        return !endpoint || (is_named) ? -EINVAL : set_socket_address(&endpoint->is, addr);        \
    }

ENDPOINT_CALLS(ct_local_endpoint, false)
ENDPOINT_CALLS(ct_remote_endpoint, endpoint->is.name)

int ct_local_endpoint_with_interface(ct_local_endpoint_t *endpoint, const char *interface_name)
{
    return endpoint ? replace_string(&endpoint->is.name, interface_name) : -EINVAL;
}

uint16_t ct_local_endpoint_get_resolved_port(const ct_local_endpoint_t *endpoint)
{
    return endpoint && endpoint->is.is_resolved ? endpoint->is.port : 0;
}

int ct_remote_endpoint_with_hostname(ct_remote_endpoint_t *endpoint, const char *hostname)
{
    return !endpoint || *endpoint->is.address ? -EINVAL : replace_string(&endpoint->is.name, hostname);
}

void ct_remote_endpoint_free_content(ct_remote_endpoint_t *endpoint)
{
    if (endpoint)
        endpoint_clear(&endpoint->is);
}
