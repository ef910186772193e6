/* Listeners and the flows that they accept. */
#include "harness.h"

TEST(accepted_flows_inherit_everything_and_outlive_the_listener, "any")
{
    start_listener("{closeTimeout: '7s', _role: 'front'}");
    struct taps_flow_operations ops = basic_operations(&listener);
    ops.on_readable = consume;
    ops.on_all_written = log_all_written;
    OK(taps_set_operations(server_ctx, listener.flow, &ops));
    open_client(&client, "");
    OK(say(&client, "1"));
    UNTIL(server.received);
    EQUAL(number(&server, "closeTimeout"), 7000);
    SAME(text(&server, "_role"), "front");
    set(&server, "{closeTimeout: '9s'}");
    EQUAL(number(&listener, "closeTimeout"), 7000);

    OK(taps_close(server_ctx, listener.flow));
    UNTIL(listener.closed);
    SAME(listener.log, "Z");
    client.ops->on_readable = consume;
    OK(say(&client, "2"));
    OK(say(&server, "3"));
    UNTIL(server.received == 2 && client.received == 1 && count(&server, 'A'));
}

TEST(a_listener_serves_both_families_on_one_port, "ip")
{
    static struct end six;

    connect_pair("", "");
    prepare(&six, client_ctx, client_properties);
    OK(taps_open(client_ctx, six.flow, "::1", port, NULL, 0));
    OK(say(&six, "x"));
    UNTIL(accepted_count == 2 && six.ops);
    SAME(text(&server, "remoteAddress"), "127.0.0.1");
    SAME(text(&accepted[1], "remoteAddress"), "::1");
    SAME(text(&accepted[1], "localAddress"), "::1");
    EQUAL(number(&accepted[1], "remotePort"), number(&six, "localPort"));
    CHECK(number(&accepted[1], "port") == port && number(&six, "remotePort") == port);
    SAME(text(&six, "role"), "client");
    SAME(text(&server, "role"), "server");
}

TEST(a_port_in_use_fails_at_the_call_unless_both_reuse_it, "ip")
{
    static struct end second;

    start_listener("{reusePort: true}");
    prepare(&second, server_ctx, server_properties);
    EQUAL(taps_accept(server_ctx, second.flow, port, NULL, 0), TAPS_ERROR_IO);
    HAS(taps_last_error(server_ctx), "address already in use");
    set(&second, "{reusePort: true}");
    OK(taps_accept(server_ctx, second.flow, port, NULL, 0));
}

TEST(the_new_connection_limit_counts_down_and_holds_peers_back, "any")
{
    static struct end clients[4];

    start_listener("{newConnectionLimit: 2}");
    for (int i = 0; i < 4; i++) {
        open_client(&clients[i], "");
        OK(say(&clients[i], "x"));
    }
    UNTIL(accepted_count == 2);
    run_for(100);
    EQUAL(accepted_count, 2);
    EQUAL(number(&listener, "newConnectionLimit"), 0);
    set(&listener, "{newConnectionLimit: 'unlimited'}");
    UNTIL(accepted_count == 4);
}

TEST(many_peers_get_a_flow_each, "any")
{
    static struct end clients[100];
    char name[16];

    start_listener("");
    prepare(&client, client_ctx, client_properties);
    for (int i = 0; i < 100; i++) {
        struct taps_flow_operations ops = basic_operations(&clients[i]);
        ops.on_readable = consume;
        clients[i] = (struct end){.ctx = client_ctx, .flow = taps_copy_flow(client_ctx, client.flow)};
        OK(taps_set_operations(client_ctx, clients[i].flow, &ops));
        OK(taps_open(client_ctx, clients[i].flow, "127.0.0.1", port, NULL, 0));
        snprintf(name, sizeof name, "%03d", i);
        OK(say(&clients[i], name));
    }
    UNTIL(accepted_count == 100);
    for (int i = 0; i < 100; i++) {
        accepted[i].ops->on_readable = consume;
        OK(taps_set_operations(server_ctx, accepted[i].flow, accepted[i].ops));
        UNTIL(accepted[i].received == 3);
        OK(say(&accepted[i], accepted[i].text));
    }
    for (int i = 0; i < 100; i++) {
        UNTIL(clients[i].received == 3);
        EQUAL(atoi(clients[i].text), i);
    }
}

TEST(statistics_count_live_and_closed_flows, "ip")
{
    char *json;

    connect_pair("", "");
    OK(taps_get_stats(server_ctx, &json));
    HAS(json, "\"flowsActive\": 2");
    HAS(json, "\"remoteAddress\": \"127.0.0.1\"");
    free(json);
    OK(taps_abort(server_ctx, server.flow));
    UNTIL(server.closed);
    OK(taps_get_stats(server_ctx, &json));
    HAS(json, "\"flowsActive\": 1");
    HAS(json, "\"bytesReceived\": 2");
    free(json);
}
