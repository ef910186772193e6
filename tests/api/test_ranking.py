"""The ranking hook, the figures that it gets, and a policy manager."""

import ctypes as c
import json

import pytest

from support.network import nft, read_all, unix_listener
from support.relay import Relay
from support.secure import Stack
from support.taps import T, TapsError, lib

STRINGS = ["transport", "remote_address", "local_address", "interface_name", "interface_type"]


class Candidate(c.Structure):
    _fields_ = [
        *[(name, c.c_char_p) for name in STRINGS],
        *[(name, c.c_double) for name in ("rtt_ms", "loss", "throughput", "score")],
        *[(name, c.c_int) for name in ("is_secure", "is_metered", "has_failed")],
        ("port", c.c_uint16),
    ]


def ranked(flow, choose):
    """`choose` gets the candidates, and returns the places of those to keep."""
    flow.seen = []

    def hook(pointers, count, _):
        given = [pointers[i] for i in range(count)]
        structs = [Candidate.from_address(address) for address in given]
        flow.seen = [{name: getattr(each, name) for name, _ in each._fields_} for each in structs]
        places = choose(flow.seen)
        for i, place in enumerate(places[:count]):
            pointers[i] = given[place] if place < count else 8
        return len(places)

    kind = c.CFUNCTYPE(c.c_size_t, c.POINTER(c.c_void_p), c.c_size_t, c.c_void_p)
    flow.hook = kind(flow.context.guard(hook))
    return flow.call("set_ranking_hook", flow.hook, None)


@pytest.fixture
def far(ctx, host, two_links):
    with host:
        return ctx.echo_server({"transport": "MPTCP"}, port=7000)


def tried(flow):
    return [(each["interface"], each["state"]) for each in flow.explanation["candidates"]]


@pytest.mark.parametrize(
    ("places", "result"),
    [
        ([0, 1], [("eth1", "won"), ("eth2", "untried")]),
        ([1, 0], [("eth2", "won"), ("eth1", "untried")]),
        ([1], [("eth2", "won"), ("eth1", "excluded")]),
        ([1, 1], [("eth2", "won"), ("eth1", "excluded")]),
        ([9, 1, 0], [("eth2", "won"), ("eth1", "excluded")]),
    ],
)
def test_the_hook_reorders_and_drops(ctx, far, places, result):
    flow = ranked(ctx.flow(), lambda _: places).open("10.9.0.9", 7000).connected()
    assert tried(flow) == result
    assert flow.seen[1] == dict(
        zip(STRINGS, [b"TCP", b"10.9.0.9", b"10.2.0.1", b"eth2", b"ethernet"], strict=True),
        rtt_ms=-1,
        loss=-1,
        throughput=-1,
        score=0,
        is_secure=0,
        is_metered=0,
        has_failed=0,
        port=7000,
    )


def test_a_hook_that_keeps_nothing_fails_the_flow_and_may_not_call_the_library(ctx, far):
    codes = []
    flow = ctx.flow()
    ranked(flow, lambda _: codes.append(lib.taps_close(ctx.ctx, flow.handle)) or [])
    assert "dropped by the ranking hook" in flow.open("10.9.0.9", 7000).ended().cause
    assert (flow.status, codes) == (T.UNABLE, [T.UNABLE])
    with pytest.raises(TapsError, match="before taps_open"):
        ranked(far, list)


def test_the_hook_cannot_put_the_clear_fallback_first(ctx, ca, leaf):
    ctx.flow({"security": "prefer"}).identity(leaf.both).listen(7000)
    flow = ctx.flow({"security": "prefer", "trustAnchors": ca.cert})
    ranked(flow, lambda all: list(range(len(all)))[::-1]).open("127.0.0.1", 7000).connected()
    assert (flow["transport"], flow["security"]) == ("TCP", True)


def test_the_hook_sees_all_addresses_of_a_name_at_once(ctx):
    ctx.echo_server(port=7000)
    flow = ranked(ctx.flow({"remoteEndpoints": ["::1", "127.0.0.2"]}), lambda all: [len(all) - 1])
    assert flow.open("127.0.0.1", 7000).connected()["remoteAddress"] == "127.0.0.2"


def test_figures_are_gathered_passively_for_the_hook_and_the_statistics(ctx, ca, leaf):
    quic = Stack("QUIC", ctx, ca, leaf)
    quic.server()
    with Relay(7100, 7000, delay=0.02, drop=lambda n, is_up, _: is_up and n > 20 and n % 7 == 0):
        flow = quic.client(port=7100).write(bytes(1_000_000))
        flow.receive(1_000_000)
        assert flow.close().ended().status == T.OK
    (path,) = ctx.stats()["paths"]
    assert (path["interface"], path["localAddress"]) == ("lo", "127.0.0.1")
    assert path["rttMs"] >= 40 and 0 < path["loss"] < 1 and 0 < path["throughput"] < 16e6 / 0.08
    (seen,) = ranked(quic.unopened(), lambda _: [0]).open("127.0.0.1", 7000).connected().seen
    assert (seen["rtt_ms"], seen["loss"]) == (path["rttMs"], path["loss"])
    isolated = ranked(quic.unopened({"isolateSession": True}), lambda _: [0])
    assert isolated.open("127.0.0.1", 7000).connected().seen[0]["rtt_ms"] == -1


def test_tcp_loss_is_told_apart_by_path(ctx, far, host):
    with host:
        nft("iifname eth2 meta length gt 500 numgen inc mod 5 == 0 drop")
    for name in ("eth1", "eth2"):
        flow = ctx.flow({"interface": name}).open("10.9.0.9", 7000).write(bytes(500_000))
        flow.receive(500_000)
        flow.close().ended()
    paths = {path["interface"]: path for path in ctx.stats()["paths"]}
    assert paths["eth2"]["loss"] > paths["eth1"]["loss"] and paths["eth1"]["throughput"] > 0


@pytest.fixture
def manager(tmp_path, background):
    """Serves one request with `answer`, and returns the properties that lead to it."""
    with unix_listener(tmp_path / "requests") as listener:

        def serve(answer, closes):
            with listener.accept()[0] as peer:
                start.request = json.loads(read_all(peer))
                reply = answer(start.request)
                peer.sendall(
                    reply if isinstance(reply, bytes) else json.dumps(reply).encode() + b"\n"
                )
                start.held = None if closes else peer.dup()

        def start(answer, closes=True):
            background(serve, answer, closes)
            return {"policyManager": str(tmp_path / "requests"), "policyTimeout": "5s"}

        yield start


def value(candidate, name):
    return candidate[name]["value"]


@pytest.mark.parametrize("closes", [True, False])
def test_the_manager_gets_the_candidates_and_ranks_them(ctx, far, manager, closes):
    def answer(request):
        extra = {
            "transport": {"value": "MPTCP"},
            "so/0/1": {"value": 40},
            "__he_delay": {"value": 1},
        }
        return [request[1] | extra, request[0]]

    own = {"_low_latency": True, "keepAlive": "prefer", "ice.turnPassword": "hidden"}
    flow = ctx.flow(manager(answer, closes), own).open("10.9.0.9", 7000).connected()
    assert (flow["transport"], flow["interface"], flow["dscp"]) == ("MPTCP", "eth2", 10)
    first = manager.request[0]
    names = [
        "domain_name",
        "port",
        "interface",
        "local_ip",
        "remote_ip",
        "transport",
        "low_latency",
    ]
    assert [value(first, name) for name in names] == [
        "10.9.0.9",
        7000,
        "eth1",
        "10.1.0.1",
        "10.9.0.9",
        "TCP",
        True,
    ]
    assert first["keepalive"]["precedence"] == 1 and "hidden" not in str(manager.request)
    assert "requests ranked 1: MPTCP 10.9.0.9:7000 via eth2" in flow.effects


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "not a JSON array"),
        (b"[{", "not a JSON array"),
        (b"[1]", "not an object"),
        (b"[" * 100_000, "not a JSON array"),
        (b" " * 2_000_000, "longer than the limit"),
        (b"[]\n", "left no candidate"),
        ([{"transport": {"value": "UDP"}}], "left no candidate"),
        ([{"remote_ip": {"value": "192.0.2.1"}}], "left no candidate"),
    ],
    ids=range(8),
)
def test_a_wrong_manager_is_ignored(ctx, far, manager, reply, cause):
    flow = ctx.flow(manager(lambda _: reply)).open("10.9.0.9", 7000).connected()
    assert flow["transport"] == "TCP" and cause in flow.effects
    assert tried(flow) == [("eth1", "won")]


def test_a_manager_cannot_override_requirements_or_security(ctx, ca, leaf, manager):
    ctx.flow({"security": "prefer"}).identity(leaf.both).listen(7000)
    worse = {name: {"value": False, "precedence": 2} for name in ("security", "verification")}
    worse |= {"dscp": {"value": 1, "precedence": 2}, "trustanchors": {"value": "/"}}
    own = {"security": "prefer", "trustAnchors": ca.cert, "dscp": 2}
    flow = ctx.flow(manager(lambda all: [each | worse for each in all]), own)
    assert (flow.open("127.0.0.1", 7000).connected()["security"], flow["dscp"]) == (True, 2)
    assert ca.cert not in str(manager.request)


def test_an_absent_or_silent_manager_costs_at_most_the_timeout_and_blocks_nothing(ctx, tmp_path):
    ctx.echo_server(port=7000)
    absent = ctx.flow({"policyManager": str(tmp_path / "none"), "policyTimeout": "9s"})
    assert "no such file" in absent.open("127.0.0.1", 7000).connected().effects
    with unix_listener(tmp_path / "mute"):
        mute = {"policyManager": str(tmp_path / "mute"), "_big": "x" * 900_000}
        waiting = ctx.flow(mute, {"policyTimeout": "9s"}).open("127.0.0.1", 7000)
        assert (
            "no answer after 100 ms" in ctx.flow(mute).open("127.0.0.1", 7000).connected().effects
        )
        assert waiting.events == []


def test_each_attempt_is_reported(ctx, tmp_path):
    ctx.echo_server({"local_ips": "127.0.0.2"}, port=7000)
    with unix_listener(tmp_path / "cib") as listener:
        own = {"policyFeedback": str(tmp_path / "cib"), "remoteEndpoints": "127.0.0.2"}
        ctx.flow(own).open("127.0.0.1", 7000).connected()
        nodes = [json.loads(read_all(listener.accept()[0]))[0] for _ in range(2)]
    for node, address, score in zip(nodes, ("127.0.0.1", "127.0.0.2"), (-5, 5), strict=True):
        facts = node["properties"]
        assert node["link"] and value(node["match"][0], "interface") == "lo"
        assert [value(facts, name) for name in ("remote_ip", "transport", "__cached")] == [
            address,
            "TCP",
            True,
        ]
        assert (
            value(facts, "__he_candidate_success"),
            facts["__he_candidate_success"]["score"],
        ) == (score > 0, score)
