/* Getters and options. */
#include "scene.h"

TEST(properties_merge_by_key_and_read_back_by_type, "default")
{
    const char *bad[] = {"[]", "{", "{} x", "{\"a\": 01}", "{\"a\": 1,}", "{\"a\": \"\\u0000\"}", "{\"a\": \"\\", "{\"a\"}",
                         "{\"a\": [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]}",
                         JSON({"connTimeout": "soon"})};
    const char *unreadable[] = {"real", "list", "object", "nothing", "absent"};
    int64_t number;
    size_t size = 3;

    prepare(&client, JSON({"text": {"value": "old"}, "count": {"value": -5}, "flag": {"value": true}, "real": {"value": 1.5},
                           "list": {"value": [1]}, "object": {"value": {"start": 1, "end": 2}}, "nothing": {"value": null},
                           "capacity_profile": {"value": "bulk"}}));
    OK(neat_set_property(ctx, client.flow, "{\"text\": {\"value\": \"a\\n\\u00e9\\ud83d\\ude00\"}}"));
    SAME(property(&client, "text"), "a\n\xc3\xa9\xf0\x9f\x98\x80");
    SAME(property(&client, "capacity_profile"), "bulk");
    EQUAL(neat_get_property(ctx, client.flow, "text", trace, &size), NEAT_ERROR_MESSAGE_TOO_BIG);
    EQUAL(size, 9);
    OK(neat_get_property(ctx, client.flow, "count", &number, &size));
    CHECK(number == -5 && size == 8);
    OK(neat_get_property(ctx, client.flow, "flag", &number, &size));
    EQUAL(number, 1);
    for (size_t i = 0; i < sizeof unreadable / sizeof *unreadable; i++)
        EQUAL(neat_get_property(ctx, client.flow, unreadable[i], trace, &(size_t){99}), NEAT_ERROR_UNABLE);
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++)
        EQUAL(neat_set_property(ctx, client.flow, bad[i]), NEAT_ERROR_BAD_ARGUMENT);
}

TEST(addresses_come_at_their_own_sizes, "TCP UDP")
{
    struct sockaddr *addresses;
    char name[16];

    connect_pair();
    EQUAL(neat_getlpaddrs(ctx, server.flow, &addresses, 1), 1);
    CHECK(addresses->sa_family == AF_INET && ((struct sockaddr_in *)addresses)->sin_port == htons(PORT));
    free(addresses);
    prepare(&client, "");
    EQUAL(neat_getlpaddrs(ctx, client.flow, &addresses, 0), -1);
    EQUAL(neat_get_stack(client.flow, name, &(size_t){16}), NEAT_ERROR_UNABLE);
    EQUAL(neat_get_socket_fd(client.flow), -1);
    OK(neat_open(ctx, client.flow, "::1", PORT, NULL, 0));
    UNTIL(marks('C'));
    EQUAL(neat_getlpaddrs(ctx, client.flow, &addresses, 0), 1);
    CHECK(IN6_IS_ADDR_LOOPBACK(&((struct sockaddr_in6 *)addresses)->sin6_addr));
    neat_freelpaddrs(addresses);
    size_t room = sizeof name;
    OK(neat_get_stack(client.flow, name, &room));
    SAME(name, variant);
    EQUAL(room, sizeof name);
}

/* test_compat.py parses the file. */
TEST(statistics_list_every_flow, "TCP")
{
    char *json;
    FILE *file = fopen("stats.json", "w");

    connect_pair();
    OK(neat_set_property(ctx, client.flow, "{\"odd \\\"name\\n\": [1, {}]}"));
    OK(neat_get_stats(ctx, &json));
    HAS(json, "\n    \"Number of flows\": 3");
    fputs(json, file);
    fclose(file);
    free(json);
}

static int option(int level, int name)
{
    int value = 0;

    OK(getsockopt(neat_get_socket_fd(client.flow), level, name, &value, &(socklen_t){sizeof value}));
    return value;
}

__typeof__(neat_set_ecn) released_set_ecn __asm__("neat_set_ecn");

TEST(buffer_sizes_are_the_sockets_and_the_ids_lie_as_in_neat, "TCP UDP")
{
    struct neat_flow_operations ops;
    int send, recv;

    connect_pair();
    neat_get_max_buffer_sizes(client.flow, &send, &recv);
    CHECK(send == option(SOL_SOCKET, SO_SNDBUF) && recv == option(SOL_SOCKET, SO_RCVBUF));
    memcpy(&ops, (uint32_t[]){1, 2, 3, 4, UINT32_MAX}, 20);
    CHECK(ops.preconnection_id == 1 && ops.rendezvous_id == 2 && ops.connection_id == 3 && ops.parent_id == 4);
    CHECK(ops.clone_id > 0);
}

TEST(qos_and_ecn_mark_datagrams, "UDP")
{
    char room[64], byte;
    struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1, .msg_control = room, .msg_controllen = 64};
    int peer = raw_listener(SOCK_DGRAM);

    OK(setsockopt(peer, IPPROTO_IP, IP_RECVTOS, &(int){1}, sizeof(int)));
    open_client("");
    UNTIL(marks('C'));
    OK(neat_set_qos(ctx, client.flow, 0x2e));
    OK(neat_set_ecn(ctx, client.flow, 2));
    EQUAL(released_set_ecn(ctx, client.flow, 3), NEAT_ERROR_BAD_ARGUMENT);
    EQUAL(neat_get_qos(ctx, client.flow), 0x2e);
    OK(say(&client, "x"));
    EQUAL(recvmsg(peer, &message, 0), 1);
    EQUAL(*CMSG_DATA(CMSG_FIRSTHDR(&message)), 0x2e << 2 | 2);
    OK(neat_set_ecn(ctx, client.flow, 7) || say(&client, "x"));
    EQUAL(recvmsg(peer, &message, 0), 1);
    EQUAL(*CMSG_DATA(CMSG_FIRSTHDR(&message)), 0x2e << 2 | 3);
    EQUAL(neat_change_timeout(ctx, client.flow, 1), NEAT_ERROR_UNABLE);
    EQUAL(neat_set_low_watermark(ctx, client.flow, 1), NEAT_ERROR_UNABLE);
}

TEST(a_low_watermark_reaches_the_socket, "TCP")
{
    connect_pair();
    OK(neat_set_low_watermark(ctx, client.flow, 4096));
    EQUAL(option(IPPROTO_TCP, TCP_NOTSENT_LOWAT), 4096);
    EQUAL(neat_set_primary_dest(ctx, client.flow, "127.0.0.1"), NEAT_ERROR_UNABLE);
    EQUAL(neat_set_checksum_coverage(ctx, client.flow, 8, 8), NEAT_ERROR_UNABLE);
}

TEST(checksum_coverage_reaches_the_socket, "UDP-Lite")
{
    enum { SEND_COVERAGE = 10, RECEIVE_COVERAGE };

    connect_pair();
    OK(neat_set_checksum_coverage(ctx, client.flow, 12, 10));
    OK(say(&client, "partly covered"));
    EQUAL(option(IPPROTO_UDPLITE, SEND_COVERAGE), 12);
    EQUAL(option(IPPROTO_UDPLITE, RECEIVE_COVERAGE), 10);
}
