"""SCTP, in the kernel and over UDP."""

import socket

import pytest

from support.network import nft, sh, udp
from support.relay import Relay
from support.secure import Pair
from support.taps import T, TapsError

KERNEL, TUNNEL = {"transport": "SCTP"}, {"transport": "SCTP/UDP"}
STREAMS = {"sctp.cloneStreams": True}
kernel = pytest.mark.kernel("SCTP")


@pytest.fixture(
    params=[pytest.param(KERNEL, marks=kernel, id="kernel"), pytest.param(TUNNEL, id="udp")]
)
def pair(request, ctx):
    return lambda *sets: Pair(
        request.param | {k: v for s in sets for k, v in s.items()}, ctx, None, None
    )


def test_reliable_messages_need_sctp_and_it_cannot_be_secured(ctx):
    wish = {"preserveMsgBoundaries": "require"}
    listener = ctx.echo_server(wish, port=7000)
    flow = ctx.flow(wish).open("127.0.0.1", 7000).write(b"x").connected()
    assert flow.receive(1) == b"x" and listener.accepted[0]["transport"] == flow["transport"]
    reasons = {each["transport"]: each["reason"] for each in flow.explanation["excluded"]}
    assert flow["transport"] == "SCTP" or "the kernel lacks it" in reasons["SCTP"]
    with pytest.raises(TapsError, match="SCTP/UDP cannot be secured"):
        ctx.flow(wish, {"security": True}).open("127.0.0.1", 7000)


def test_a_clone_that_waits_for_its_stream_refuses_what_it_could_not_send(pair):
    pair = pair(STREAMS)
    clone = pair.client().connected().clone()
    for message, cause in [(bytes(1 << 20), "limit of 131072"), (b"", "empty message")]:
        with pytest.raises(TapsError, match=cause):
            clone.write(message)
    assert clone.write(b"x").close().ended().status == T.OK


def test_streams_within_a_flow(pair):
    pair = pair({"streamCount": 20})
    flow = pair.client().write(b"a", stream_id=19).connected().write(b"b", stream_id=3, unordered=1)
    with pytest.raises(TapsError, match="no stream 20"):
        flow.write(b"x", stream_id=20)
    with pytest.raises(TapsError, match="empty message"):
        flow.write(b"")
    server = pair.server()
    server.receive(2)
    assert {m: t["stream_id"] for m, t in zip(server.messages, server.tags, strict=True)} == {
        b"a": 19,
        b"b": 3,
    }


def lose_one(flow, data, **tags):
    """Sends a message while nothing can arrive."""
    flow.context.run_for(0.05)
    sh("ip link set lo down")
    flow.write(data, **tags)
    flow.context.run_for(0.05)
    sh("ip link set lo up")


@pytest.mark.parametrize(
    "tags",
    [
        {"msg_reliable": 0},
        {"partial_reliability_method": T.ABANDON_AFTER_MS, "partial_reliability_value": 10},
        {
            "partial_reliability_method": T.ABANDON_AFTER_RETRANSMISSIONS,
            "partial_reliability_value": 0,
        },
    ],
)
def test_a_partly_reliable_message_is_given_up(pair, tags):
    pair = pair({"perMsgReliability": "require"})
    flow = pair.client().connected()
    lose_one(flow, b"lost", **tags)
    assert flow.write(b"kept").close().ended().status == T.OK
    assert pair.server().ended().messages == [b"kept"]


@pytest.mark.parametrize("unordered", [0, 1])
def test_an_unordered_message_overtakes_a_lost_one(pair, unordered):
    pair = pair()
    flow = pair.client().connected()
    lose_one(flow, b"1")
    flow.write(b"2", unordered=unordered)
    assert pair.server().receive(2) == (b"21" if unordered else b"12")


def test_a_failure_hands_back_what_was_not_sent(pair):
    pair = pair()
    flow = pair.client({"connTimeout": 300}).callbacks(extra=["sent", "send_failure"]).connected()
    sh("ip link set lo down")
    for number in range(100):
        flow.write(bytes(20_000), context=number)
    fates = [event for event in flow.ended().events if isinstance(event, tuple)]
    assert [context for _, context in fates] == list(range(100)) and flow.status == T.TIMED_OUT
    assert (fates[0][0], fates[-1][0]) == ("sent", "send_failure")


@pytest.mark.parametrize("shares", [False, True])
def test_clones_are_streams_if_both_ends_allow_it(pair, shares):
    pair = pair({"sctp.cloneStreams": shares})
    pair.listener.echo = True
    first = pair.client().connected()
    clones = [first.clone().write(b"%d" % number) for number in range(10)]
    assert [clone.receive(1) for clone in clones] == [b"%d" % number for number in range(10)]
    assert len({flow["localPort"] for flow in (first, *clones)}) == (1 if shares else 11)
    clones[0].call("abort")
    assert next(f for f in pair.listener.accepted if f.data == b"0").ended().status == T.REMOTE
    assert first.close().ended().status == T.OK and clones[1].write(b"x").receive(2) == b"1x"


def test_a_server_adds_a_stream_and_the_group_limit_holds_it_back(pair):
    pair = pair(STREAMS)
    client = pair.client({"groupConnLimit": 1}).connected()
    one, two = (pair.server().clone().write(data) for data in (b"1", b"2"))
    assert client.next_accepted().receive(1) == b"1" and two.events == []
    one.close()
    assert client.next_accepted(2).receive(1) == b"2"


@kernel
def test_multihoming_and_the_primary_path(ctx):
    sh("for n in 1 2 3 4; do ip addr add 10.0.0.$n/32 dev lo; done")
    sh("cd /proc/sys/net/sctp; echo 50 > rto_min; echo 100 > rto_initial; echo 100 > rto_max")
    wish = {"multihoming": "require", "keepAliveTimeout": 50}
    ctx.echo_server(wish, {"local_ips": ["10.0.0.1", "10.0.0.2"]}, port=7000)
    flow = (
        ctx.flow(wish, {"local_ips": ["10.0.0.3", "10.0.0.4"]}).open("10.0.0.1", 7000).connected()
    )
    assert (flow["transport"], flow["multihoming"]) == ("SCTP", True)
    assert "10.0.0.3 10.0.0.4" in sh("cat /proc/net/sctp/assocs").replace("*", "").replace(
        "  ", " "
    )
    with pytest.raises(TapsError, match="not an address of the peer"):
        flow.set({"sctp.primaryAddress": "10.0.0.9"})
    assert flow.set({"sctp.primaryAddress": "10.0.0.2"})["remoteAddress"] == "10.0.0.2"
    ctx.run_for(0.5)
    flow.events.clear()
    sh("ip addr del 10.0.0.2/32 dev lo")
    assert flow.write(b"x").receive(1) == b"x"
    ctx.until(lambda: "network_status_changed" in flow.events)


@kernel
@pytest.mark.parametrize(
    "wish", [{}, {"advertisesAltaddr": True}, {"multihoming": "prefer", "advertisesAltaddr": False}]
)
def test_other_addresses_are_advertised_only_on_request(ctx, wish):
    sh("for n in 1 2; do ip addr add 10.0.0.$n/32 dev lo; done")
    listener = ctx.echo_server(KERNEL, port=7000)
    flow = ctx.flow(KERNEL, wish).open("10.0.0.1", 7000).connected()
    advertises = wish.get("advertisesAltaddr", False)
    assert flow["advertisesAltaddr"] == advertises
    assert ("10.0.0.2" in listener.next_accepted()["remoteAddresses"]) == advertises


@kernel
def test_addresses_are_added_to_and_removed_from_an_association(ctx):
    sh("for n in 1 2 3 4; do ip addr add 10.0.0.$n/32 dev lo; done")
    wish = KERNEL | {"multipath": "active"}
    listener = ctx.echo_server(wish, {"local_ips": ["10.0.0.1", "10.0.0.2"]}, port=7000)
    flow = ctx.flow(wish, {"local_ips": "10.0.0.3"}).open("10.0.0.1", 7000).connected()
    server = listener.next_accepted()
    flow.add(T.SIDE_LOCAL, "10.0.0.4")
    ctx.until(lambda: sorted(server["remoteAddresses"]) == ["10.0.0.3", "10.0.0.4"])
    flow.remove(T.SIDE_LOCAL, "10.0.0.3")
    ctx.until(lambda: server["remoteAddresses"] == ["10.0.0.4"])
    assert flow.remove(T.SIDE_REMOTE, "10.0.0.1")["remoteAddress"] == "10.0.0.2"
    assert flow.write(b"x").receive(1) == b"x" and flow["multipath"] == "active"
    fixed = ctx.flow(KERNEL).open("10.0.0.1", 7000).connected()
    with pytest.raises(TapsError, match="both ends must set"):
        fixed.add(T.SIDE_LOCAL, "10.0.0.4")


def plain_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
    sock.settimeout(10)
    return sock


@kernel
@pytest.mark.parametrize("properties", [KERNEL, TUNNEL | {"sctp.udpPort": 9900}])
def test_a_plain_socket_as_client(ctx, background, properties):
    def ask():
        with plain_socket() as peer:
            peer.connect(("127.0.0.1", 7000))
            peer.send(bytes(5000))
            return peer.recv(9999)

    if "sctp.udpPort" in properties:
        sh("cd /proc/sys/net/sctp; echo 9899 > udp_port; echo 9900 > encap_port")
    listener = ctx.echo_server(properties, port=7000)
    assert ctx.wait(background(ask)) == bytes(5000) and listener.accepted[0].ended().status == T.OK


@kernel
@pytest.mark.parametrize("properties", [KERNEL, TUNNEL])
def test_a_plain_socket_as_server(ctx, background, properties):
    def answer():
        with listener.accept()[0] as peer:
            peer.send(peer.recv(9999))

    sh("echo 9899 > /proc/sys/net/sctp/udp_port")
    with plain_socket() as listener:
        listener.bind(("127.0.0.1", 7000))
        listener.listen()
        background(answer)
        flow = ctx.flow(properties).open("127.0.0.1", 7000).write(bytes(5000)).ended()
    assert (flow.messages, flow.status) == ([bytes(5000)], T.OK)


def test_over_udp_a_wrong_port_is_refused_and_loss_is_repaired(ctx):
    pair = Pair(TUNNEL, ctx, None, None)
    assert ctx.flow(TUNNEL).open("127.0.0.1", 7001).ended().status == T.REFUSED
    flow = pair.client().connected()
    sh("ip link set lo gso_max_segs 1")
    nft("meta l4proto udp numgen inc mod 50 eq 7 drop")
    sent = [bytes([number]) * 20_000 for number in range(50)]
    for message in sent:
        flow.write(message)
    flow.close()
    ctx.until(lambda: flow.closed, 60)
    assert (flow.status, pair.server().ended().messages) == (T.OK, sent)


def test_no_packet_is_logged(ctx, log):
    pair = Pair(TUNNEL, ctx, None, None)
    pair.client().write(b"secret")
    assert (
        pair.server().receive(6) and log and not any(b"secret".hex(" ") in line for _, line in log)
    )


@pytest.mark.parametrize("size", [1000, 100_000])
def test_messages_that_are_given_up_do_not_take_later_ones_with_them(pair, size):
    pair = pair({"sctp.cloneStreams": size == 1000})
    flow = pair.client().connected()
    pair.server().pause()
    timed = {"partial_reliability_method": T.ABANDON_AFTER_MS, "partial_reliability_value": 300}
    for _ in range(4_000_000 // size):
        flow.write(bytes(size), **timed)
    pair.ctx.run_for(0.9)
    pair.server().callbacks()
    assert flow.write(b"reliable").close().ended().status == T.OK
    *timed, last = pair.server().ended().messages
    assert last == b"reliable" and set(timed) == {bytes(size)} and len(timed) < 4_000_000 // size


def test_clone_streams_on_one_end_only_is_named(pair):
    pair = pair()
    pair.client(STREAMS).write(b"x", final=1)
    assert pair.server().ended().messages == [b"x"] and "cloneStreams" in pair.server().cause


def test_stray_packets_do_not_open_a_full_window(ctx):
    listener = ctx.flow(TUNNEL).pause().listen(7000)
    with Relay(9900, 9899) as relay:
        flow = ctx.flow(TUNNEL, {"sctp.udpPort": 9900}).open("127.0.0.1", 7000).connected()
        for _ in range(100):
            flow.write(bytes(100_000))
        ports, (back,) = relay.seen[0][1][:4], relay.backs.values()
        for _ in range(60):
            back.sendto(ports + bytes(8) + bytes([14, 0, 0, 4]), ("127.0.0.1", 9899))
            ctx.run_for(0.05)
    assert listener.accepted and flow["bytesSent"] < 5_000_000


def test_a_small_receive_limit_costs_no_packets_over_udp(ctx):
    pair = Pair(TUNNEL | {"recvQueueLimit": 1000}, ctx, None, None)
    client = pair.client().connected()
    for _ in range(300):
        client.write(bytes(1000))
    assert len(pair.server().receive(300_000)) == 300_000
    assert {socket["dropped"] for socket in pair.listener["listening"]} == {0}


def test_only_a_packet_with_the_associations_tag_moves_it_to_another_port(ctx):
    ctx.echo_server(TUNNEL, {"sctp.udpPort": 9000}, port=7000)
    with Relay(9001, 9000) as relay, udp() as stranger:
        flow = ctx.flow(TUNNEL, {"sctp.udpPort": 9001}).open("127.0.0.1", 7000).write(b"a")
        assert flow.receive(1) == b"a"
        packet = [data for is_from_client, data in relay.seen if is_from_client][-1]
        stranger.sendto(packet[:4] + bytes(4) + packet[8:], ("127.0.0.1", 9000))
        ctx.run_for(0.1)
        assert stranger.recv(99)[12] == 6, "ABORT"
        (server,) = (each for each in ctx.flows.values() if each.data and each is not flow)
        server.write(b"b")
        assert flow.receive(2) == b"ab"

        # The NAT refuses the old port before the client has used its new one.
        relay.routes.clear()
        ctx.run_for(0.05)
        relay.backs.popitem()[1].close()
        server.write(b"c")
        ctx.run_for(0.1)
        assert flow.write(b"d").receive(4) == b"abcd"
