/* Opening, listening, and what accepted flows inherit. */
#include "scene.h"

TEST(an_accepted_flow_inherits_some_callbacks_and_no_properties, "TCP")
{
    struct neat_flow_operations ops = {2, 5, 1, 4, 3, .on_connected = on_connected, .on_close = on_close,
                                       .on_writable = on_writable, .on_all_written = on_all_written,
                                       .on_aborted = on_close, .on_timeout = on_close};
    int64_t port;

    start_listener(JSON({"mine": {"value": 1}}));
    set_ops_user_data(&ops, (unsigned char *)trace);
    OK(neat_set_operations(ctx, listener.flow, &ops));
    int peer = raw_client(SOCK_STREAM);
    UNTIL(marks('w'));
    SAME(raw_text(peer), "hi");
    ops = *server.ops;
    CHECK(ops.connection_id == 1 && ops.preconnection_id == 2 && ops.clone_id == 3 && ops.parent_id == 4);
    CHECK(ops.rendezvous_id == 5 && get_ops_user_data(&ops) == (unsigned char *)trace && ops.on_close);
    CHECK(!ops.on_all_written && !ops.on_aborted && !ops.on_timeout);
    SAME(property(&server, "transport"), "TCP");
    SAME(property(&server, "interface"), "(unknown)");
    SAME(property(&server, "address"), "127.0.0.1");
    OK(neat_get_property(ctx, server.flow, "port", &port, &(size_t){8}));
    EQUAL(port, PORT);
    EQUAL(neat_get_property(ctx, server.flow, "mine", &port, &(size_t){8}), NEAT_ERROR_UNABLE);
}

TEST(another_struct_leaves_the_context_flow_and_protocol_alone, "TCP")
{
    connect_pair();
    OK(neat_set_operations(ctx, client.flow, &(struct neat_flow_operations){0}));
    CHECK(client.ops->ctx == ctx && client.ops->flow == client.flow && !client.ops->on_close);
    EQUAL(client.ops->transport_protocol, NEAT_STACK_TCP);
}

TEST(a_listener_without_properties_serves_udp_too, "default")
{
    start_listener("");
    EQUAL(write(raw_client(SOCK_DGRAM), "u", 1), 1);
    UNTIL(server.received == 1);
    SAME(trace, "cr");
    prepare(&client, "");
    OK(neat_open(ctx, client.flow, "::1", PORT, NULL, 0));
    UNTIL(marks('c') == 2 && marks('C'));
    SAME(property(&client, "transport"), "TCP");
}

TEST(a_listener_with_other_properties_does_not, "default")
{
    start_listener(JSON({"flow_size_bytes": {"value": 1}}));
    close(raw_listener(SOCK_DGRAM));
    close(raw_client(SOCK_STREAM));
}

TEST(a_listener_binds_what_it_can_and_fails_later_if_that_is_nothing, "default")
{
    raw_listener(SOCK_DGRAM);
    start_listener("");
    close(raw_client(SOCK_STREAM));
    UNTIL(marks('z'));
    start_listener(JSON({"transport": {"value": "TCP"}}));
    start_listener(JSON({"transport": {"value": "UDP"}}));
    SAME(trace, "cz");
    UNTIL(marks('e'));
    EQUAL(listener.status, NEAT_ERROR_IO);
}

TEST(clients_may_open_before_the_listener, "TCP")
{
    open_client("");
    start_listener("");
    UNTIL(marks('C') || marks('E'));
    EQUAL(marks('E'), 0);
}

TEST(unknown_transports_are_skipped_and_hosts_may_be_a_list, "default")
{
    NEAT_OPTARGS_DECLARE(4);

    prepare(&listener, JSON({"transport": {"value": ["SCTP/UDP", "TCP"]}}));
    NEAT_OPTARG_STRING(NEAT_TAG_LOCAL_NAME, "127.0.0.2");
    OK(neat_accept(ctx, listener.flow, PORT, NEAT_OPTARGS, NEAT_OPTARGS_COUNT));
    prepare(&client, JSON({"transport": [{"value": "udp", "precedence": 2}, {"value": "SCTP"}, {"value": "SCTP/UDP"},
                                         {"value": "WEBRTC"}, {"value": "TCP", "precedence": 1}],
                           "multihoming": {"value": true}, "__he_delay": {"value": 500},
                           "local_ips": [{"value": "127.0.0.1", "precedence": 2}]}));
    NEAT_OPTARGS_RESET();
    NEAT_OPTARG_INT(NEAT_TAG_STREAM_COUNT, 1988);
    NEAT_OPTARG_INT(NEAT_TAG_FLOW_GROUP, 1);
    NEAT_OPTARG_STRING(NEAT_TAG_CC_ALGORITHM, "reno");
    NEAT_OPTARG_FLOAT(NEAT_TAG_PRIORITY, 1.5);
    EQUAL(neat_open(ctx, client.flow, "127.0.0.2", PORT, NEAT_OPTARGS, NEAT_OPTARGS_COUNT), NEAT_ERROR_BAD_ARGUMENT);
    NEAT_OPTARGS[3].value.real = 0.1f;
    OK(neat_open(ctx, client.flow, "127.0.0.2,127.0.0.3", PORT, NEAT_OPTARGS, NEAT_OPTARGS_COUNT));
    UNTIL(marks('C'));
    SAME(property(&client, "transport"), "TCP");
    char algorithm[16] = "";
    OK(getsockopt(neat_get_socket_fd(client.flow), IPPROTO_TCP, TCP_CONGESTION, algorithm, &(socklen_t){16}));
    SAME(algorithm, "reno");

    prepare(&client, "");
    OK(neat_open(ctx, client.flow, "127.0.0.3,127.0.0.2", PORT, NULL, 0));
    UNTIL(marks('C') == 2);
    SAME(property(&client, "remote_ip"), "127.0.0.2");
}

TEST(what_cannot_connect_says_so, "default")
{
    prepare(&client, JSON({"transport": {"value": "WEBRTC"}}));
    EQUAL(neat_open(ctx, client.flow, "127.0.0.1", PORT, NULL, 0), NEAT_ERROR_UNABLE);
    EQUAL(neat_accept(ctx, client.flow, PORT, NULL, 0), NEAT_ERROR_UNABLE);
    EQUAL(neat_send_remote_parameters(ctx, client.flow, "{}"), NEAT_ERROR_UNABLE);
    prepare(&client, "");
    EQUAL(neat_open(ctx, client.flow, "127.0.0.1", 0, NULL, 0), NEAT_ERROR_BAD_ARGUMENT);
    open_client(JSON({"transport": {"value": "SCTP/UDP"}, "security": {"value": true, "precedence": 1}}));
    UNTIL(marks('E'));
    EQUAL(client.status, NEAT_ERROR_UNABLE);
}

TEST(a_client_verifies_unless_told_not_to, "tls dtls")
{
    start_listener("");
    open_client(JSON({"verification": {"value": true}}));
    UNTIL(marks('E'));
    EQUAL(client.status, NEAT_ERROR_SECURITY);
    open_client(JSON({"verification": {"value": true}, "trustAnchors": "ca.pem"}));
    UNTIL(marks('C'));
    EQUAL(marks('e'), 0);
}

TEST(an_identity_need_not_exist_until_a_client_comes, "default")
{
    prepare(&listener, JSON({"security": {"value": true}, "transport": {"value": "TCP"}}));
    OK(neat_secure_identity(ctx, listener.flow, "later.pem", NEAT_CERT_PEM));
    OK(neat_secure_identity(ctx, listener.flow, "key.pem", NEAT_KEY_PEM));
    OK(neat_accept(ctx, listener.flow, PORT, NULL, 0));
    open_client(JSON({"security": {"value": true}, "verification": {"value": false}}));
    UNTIL(marks('E'));
    OK(rename("cert.pem", "later.pem"));
    open_client(JSON({"security": {"value": true}, "verification": {"value": false}}));
    UNTIL(marks('C') && marks('c'));
    EQUAL(strlen(trace), 3);
}

TEST(unknown_properties_reach_the_policy, "default")
{
    FILE *file = fopen("big.policy", "w");

    fputs(JSON({"match": {"flow_size_bytes": {"value": {"start": 1000, "end": "inf"}}},
                "properties": {"transport": {"value": "MPTCP", "precedence": 2}}}), file);
    fclose(file);
    setenv("TAPS_POLICY_DIR", ".", 1);
    start_listener(JSON({"transport": {"value": ["TCP", "MPTCP"]}}));
    open_client(JSON({"flow_size_bytes": {"value": 10}}));
    UNTIL(marks('C'));
    SAME(property(&client, "transport"), "TCP");
    open_client(JSON({"flow_size_bytes": {"value": 5000}}));
    UNTIL(marks('C') == 2);
    SAME(property(&client, "transport"), "MPTCP");
}

TEST(tproxy_makes_the_sockets_transparent, "TCP")
{
    int is_on = 0;

    start_listener(JSON({"tproxy": {"value": true}}));
    raw_client(SOCK_STREAM);
    UNTIL(marks('c'));
    OK(getsockopt(neat_get_socket_fd(server.flow), IPPROTO_IP, IP_TRANSPARENT, &is_on, &(socklen_t){sizeof is_on}));
    CHECK(is_on);
}

static struct neat_flow_operations timer_ops;

static CALLBACK(on_late)
{
    CHECK(ops == &timer_ops && ops->ctx == ctx && ops->flow == client.flow);
    mark('T');
    return NEAT_OK;
}

TEST(the_initiate_timer_fires_once_unless_a_candidate_has_a_result, "TCP")
{
    const char *hosts[] = {"127.0.0.1", "127.0.0.1", "::1,127.0.0.1"}, *traces[] = {"C", "T", ""};

    /* Its queue holds the first client, so it leaves the others without an answer. */
    OK(listen(raw_listener(SOCK_STREAM), 0));
    timer_ops.on_timeout = on_late;
    for (int i = 0; i < 3; i++) {
        trace[0] = 0;
        prepare(&client, "");
        set_initiate_timer(ctx, client.flow, &timer_ops, 0.2f);
        OK(neat_open(ctx, client.flow, hosts[i], PORT, NULL, 0));
        run_for(600);
        SAME(trace, traces[i]);
    }
}
