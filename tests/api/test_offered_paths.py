"""The paths that an added transport offers, and QUIC over such a transport."""

import ctypes as c
import json
import os
import socket
import threading

import pytest

from support import MOCK_PATHS
from support.network import read_all
from support.taps import P, T, TapsError

UNLISTED, WORKS, SILENT, REPORTS_DOWN = range(4)
DATA = os.urandom(2_000_000)
STACKS = {
    "quic": {"transport": "QUIC/mock"},
    "dtls": {"transport": "UDP/mock", "security": True},
    "plain": {"transport": "UDP/mock"},
}
SECURE = ["quic", "dtls"]


class Mock:
    def __init__(self, ctx, ca, leaf):
        self.ctx, self.ca, self.leaf, self.lib = ctx, ca, leaf, c.CDLL(str(MOCK_PATHS))
        self.lib.mock_reset()
        ctx.check(self.lib.add_transport(P(ctx.ctx)))

    def offer(self, id, mtu=1400, **facts):
        self.lib.mock_set_path(id.encode(), mtu, json.dumps(facts).encode())

    def usual(self):
        self.offer("a", hops=3, via=["x", "y"])
        self.offer("b", hops=1, via=["z"])
        self.offer("c", hops=2, via=[])
        return self

    def set(self, id, state):
        self.lib.mock_set_state(id.encode(), state)

    def announce(self, status=0):
        self.lib.mock_announce(status)

    def sent(self, id):
        return self.lib.mock_sent(id.encode())

    def serve(self, stack="quic", port=7000):
        listener = self.ctx.flow(STACKS[stack])
        listener.echo = True
        return (listener if stack == "plain" else listener.identity(self.leaf.both)).listen(port)

    def flow(self, stack="quic", **more):
        trust = {} if stack == "plain" else {"trustAnchors": self.ca.cert}
        return self.ctx.flow(STACKS[stack] | {"raceDelay": 50} | trust, more)

    def client(self, stack="quic", **more):
        return self.flow(stack, **more).open("1-2,place", 7000)


@pytest.fixture
def mock(ctx, ca, leaf):
    return Mock(ctx, ca, leaf)


@pytest.fixture
def manager(tmp_path):
    """Answers with `manager.rank` of the candidates, once `manager.may_answer` is set."""
    server = socket.socket(socket.AF_UNIX)
    server.bind(path := str(tmp_path / "manager"))
    server.listen()

    def serve():
        while True:
            try:
                peer = server.accept()[0]
            except OSError:
                return
            with peer:
                request = json.loads(read_all(peer))
                serve.requests.append(request)
                serve.may_answer.wait()
                peer.sendall(json.dumps(serve.rank(request)).encode())

    serve.path, serve.requests, serve.may_answer, serve.rank = path, [], threading.Event(), list
    serve.may_answer.set()
    threading.Thread(target=serve, daemon=True).start()
    yield serve
    serve.may_answer.set()
    server.shutdown(socket.SHUT_RDWR)
    server.close()


def prefer(*ids):
    return lambda all: [c for id in ids for c in all if c["path_id"]["value"] == id]


def path(flow):
    return flow["transportPath"]["id"]


def fates(flow):
    rows = flow["explanation"]["candidates"]
    return {row["path"]["id"]: (row["state"], row["cause"]) for row in rows if row["path"]}


def moves(flow):
    return [(move["from"], move["to"], move["cause"]) for move in flow["explanation"]["moves"]]


def ping(flow):
    flow.messages.clear()
    assert flow.write(b"ping").receive(4) == b"ping"
    flow.messages.clear()
    return flow


@pytest.mark.parametrize("stack", STACKS)
def test_a_flow_takes_the_first_path_and_both_ends_know_their_addresses(mock, stack):
    listener = mock.usual().serve(stack)
    flow = ping(mock.client(stack).connected())
    assert flow["transportPath"] == {
        "id": "a",
        "mtu": 1400,
        "facts": {"hops": 3, "via": ["x", "y"]},
    }
    assert fates(flow) == {"a": ("won", None), "b": ("untried", None), "c": ("untried", None)}
    assert mock.sent("a") and not mock.sent("b")
    assert (flow["remoteAddress"], flow["remotePort"], flow["port"]) == ("mock server", 7000, 7000)
    assert listener.accepted[0]["remoteAddress"] == "mock client"


@pytest.mark.parametrize("stack", SECURE)
@pytest.mark.parametrize("state", [SILENT, REPORTS_DOWN])
def test_paths_are_raced_and_the_outcome_is_cached(mock, stack, state):
    mock.usual().serve(stack)
    mock.set("a", state)
    first = mock.client(stack, raceDelay=50 if state == SILENT else 60_000).connected()
    assert path(first) == "b"
    assert fates(first)["a"] == {SILENT: ("cancelled", None)}.get(
        state, ("failed", "the path is down")
    )
    second = mock.client(stack).connected()
    assert path(second) == "b" and fates(second)["a"][0] == "untried"
    assert fates(mock.client(stack, isolateSession=True).connected())["a"][0] != "untried"


def test_paths_may_come_later_and_one_by_one(mock, ctx):
    mock.serve()
    mock.announce(T.WOULD_BLOCK)
    flow = mock.client()
    ctx.run_for(0.1)
    mock.offer("dead")
    mock.set("dead", REPORTS_DOWN)
    mock.announce(T.WOULD_BLOCK)
    ctx.until(lambda: fates(flow).get("dead", [None])[0] == "failed")
    mock.offer("late")
    mock.announce(T.WOULD_BLOCK)
    assert path(flow.connected()) == "late"


def test_other_transports_go_on_while_one_looks_for_paths(mock, ctx, leaf):
    ctx.flow({"transport": "QUIC"}).identity(leaf.both).listen(7000)
    mock.announce(T.WOULD_BLOCK)
    flow = mock.flow(transport=["QUIC/mock", "QUIC"]).open("localhost", 7000).connected()
    assert flow["transport"] == "QUIC" and flow.elapsed >= 0.05


@pytest.mark.parametrize(
    ("status", "code", "cause"),
    [
        (0, T.UNABLE, "has no path"),
        (T.DNS, T.DNS, "the map is lost"),
        (T.WOULD_BLOCK, T.TIMED_OUT, "has found no path in time"),
    ],
)
def test_a_flow_without_a_path_says_why(mock, status, code, cause):
    mock.announce(status)
    flow = mock.client(initiateTimeout=200).ended()
    assert flow.status == code and f"QUIC/mock 1-2,place {cause}" in flow.cause


@pytest.mark.parametrize(
    ("id", "facts", "cause"),
    [
        (b"a", b"[1]", "no JSON object"),
        (b"a", b'{"x": {"y": 1}}', 'the fact "x" must be'),
        (b"a\nb", b"{}", "a path's id is"),
    ],
)
def test_a_faulty_path_is_reported(mock, id, facts, cause):
    mock.lib.mock_set_path(id, 0, facts)
    assert cause in mock.client().ended().cause


def test_only_the_first_64_paths_count(mock):
    mock.serve()
    for number in range(70):
        mock.offer(f"p{number}")
    assert len(fates(mock.client().connected())) == 64


def test_a_path_that_is_too_narrow_for_quic_is_excluded_with_that_reason(mock, ctx):
    mock.serve()
    mock.offer("narrow", 1199)
    reason = "is too narrow for QUIC: it carries 1199 bytes, and 1200 are needed"
    assert reason in mock.client().ended().cause
    mock.offer("wide", 1200)
    flow = mock.client().connected()
    assert fates(flow) == {"narrow": ("excluded", reason), "wide": ("won", None)}
    assert flow.write(DATA).receive(len(DATA)) == DATA and not mock.sent("narrow")


def test_a_datagram_must_fit_the_path(mock, ctx):
    mock.serve("plain")
    mock.offer("wide")
    mock.offer("narrow", 500)
    flow = mock.client("plain").connected()
    assert flow.write(bytes(1400)).receive(1400) == bytes(1400)
    mock.set("wide", UNLISTED)
    mock.announce()
    ctx.until(lambda: "network_status_changed" in flow.events)
    assert flow["sendMsgMaxLen"] == flow["singularTransmissionMsgMaxLen"] == 500
    with pytest.raises(TapsError) as error:
        flow.write(bytes(501))
    assert error.value.code == T.MESSAGE_TOO_BIG


@pytest.mark.parametrize(
    ("rule", "winner"),
    [
        ({"match": {"path_hops": {"end": 2}}, "score": 1}, "b"),
        ({"match": {"path_via": ["y", "z"]}, "drop": True}, "c"),
        ({"score": {"path_id": {"c": 2, "b": 1}}}, "c"),
        ({"match": {"path_mtu": 1400, "path_via": "z"}, "score": 1}, "b"),
    ],
)
def test_rules_see_a_paths_facts(mock, policy, rule, winner):
    policy(rule)
    mock.usual().serve()
    assert path(mock.client().connected()) == winner


def test_the_hook_sees_facts_and_measurements(mock, ctx):
    class Candidate(c.Structure):
        _fields_ = [
            ("texts", c.c_char_p * 5),
            *[(name, c.c_double) for name in ("rtt", "loss", "throughput", "score")],
            ("flags", c.c_int * 3),
            ("port", c.c_uint16),
            *[("id", c.c_char_p), ("facts", c.c_char_p), ("mtu", c.c_size_t)],
        ]

    seen = {}

    @c.CFUNCTYPE(c.c_size_t, c.POINTER(c.POINTER(Candidate)), c.c_size_t, P)
    def hook(candidates, count, _):
        for each in (candidates[i][0] for i in range(count)):
            seen[each.id] = (json.loads(each.facts), each.mtu, each.rtt > 0, each.throughput > 0)
        candidates[0] = c.pointer(candidates[1][0])
        return 1

    mock.usual().serve()
    earlier = mock.client().connected()
    earlier.write(DATA).receive(len(DATA))
    earlier.close().ended()
    flow = mock.flow().call("set_ranking_hook", hook, None).open("1-2,place", 7000).connected()
    assert path(flow) == "b"
    assert seen[b"a"] == ({"hops": 3, "via": ["x", "y"]}, 1400, True, True)
    assert seen[b"b"] == ({"hops": 1, "via": ["z"]}, 1400, False, False)
    assert ("a", "1-2,place") in [(p["path"], p["remoteAddress"]) for p in ctx.stats()["paths"]]


def test_the_manager_sees_facts_with_their_lists(mock, manager):
    manager.rank = prefer("c", "b")
    mock.usual().serve()
    flow = mock.client(policyManager=manager.path, policyTimeout=5000).connected()
    assert path(flow) == "c" and fates(flow)["a"][0] == "excluded"
    values = [{key: each["value"] for key, each in c.items()} for c in manager.requests[0]]
    assert [(v["path_id"], v["path_hops"], v["path_via"], v["path_mtu"]) for v in values] == [
        ("a", 3, ["x", "y"], 1400),
        ("b", 1, ["z"], 1400),
        ("c", 2, [], 1400),
    ]
    assert values[0]["remote_address"] == "1-2,place" and "remote_ip" not in values[0]


@pytest.mark.parametrize("uploads", [True, False])
@pytest.mark.parametrize(
    ("state", "cause"), [(REPORTS_DOWN, "down"), (SILENT, "silent"), (UNLISTED, "withdrawn")]
)
def test_quic_moves_in_mid_transfer_and_loses_nothing(mock, ctx, state, cause, uploads):
    listener = mock.usual().serve()
    listener.echo = False
    flow = mock.client().connected().write(b"x")
    accepted = listener.next_accepted()
    accepted.receive(1), accepted.messages.clear()
    sender, receiver = (flow, accepted) if uploads else (accepted, flow)
    sender.write(DATA)
    receiver.receive(100_000)
    assert len(receiver.data) < len(DATA)
    mock.set("a", state)
    mock.announce()
    assert receiver.receive(len(DATA)) == DATA
    assert moves(flow) == [("a", "b", cause)] and "network_status_changed" in flow.events


def test_a_flow_waits_out_an_outage_of_all_paths(mock, ctx):
    mock.usual().serve()
    flow = ping(mock.client().connected())
    for id in "abc":
        mock.set(id, REPORTS_DOWN)
    flow.write(b"after")
    ctx.until(lambda: path(flow) == "c")
    ctx.run_for(0.2)
    mock.set("b", WORKS)
    assert flow.receive(5) == b"after" and path(flow) == "b"


@pytest.mark.parametrize("stack", STACKS)
def test_a_new_path_is_taken_only_if_it_ranks_higher(mock, ctx, policy, stack):
    policy({"match": {"path_hops": 0}, "score": 1})
    mock.usual().serve(stack)
    flow = ping(mock.client(stack).connected())
    mock.offer("d", hops=5)
    mock.announce()
    assert path(ping(ping(flow))) == "a"
    mock.offer("e", hops=0)
    mock.announce()
    ctx.until(lambda: "network_status_changed" in flow.events)
    assert moves(ping(flow)) == [("a", "e", "outranked")] and mock.sent("e")


def test_the_manager_is_asked_again_and_the_loop_goes_on_meanwhile(mock, ctx, manager):
    mock.usual().serve()
    flow = ping(mock.client(policyManager=manager.path, policyTimeout=10_000).connected())
    other = mock.client(isolateSession=True).connected()
    manager.may_answer.clear()
    manager.rank = prefer("c")
    mock.set("a", REPORTS_DOWN)
    flow.write(b"held")
    ctx.until(lambda: len(manager.requests) == 2)
    assert [each["path_id"]["value"] for each in manager.requests[1]] == ["b", "c"]
    assert path(ping(other)) == "b" and path(flow) == "a"
    manager.may_answer.set()
    assert flow.receive(4) == b"held" and moves(flow) == [("a", "c", "down")]


def test_the_manager_is_asked_periodically_for_as_long_as_the_connection_lives(mock, ctx, manager):
    mock.usual().serve()
    first = mock.client(policyManager=manager.path, policyTimeout=5000, policyInterval=100)
    clone = ping(ping(first.connected()).clone().connected())
    first.close().ended()
    manager.rank = prefer("b")
    ctx.until(lambda: path(clone) == "b")
    assert [c["path_id"]["value"] for c in manager.requests[-1] if "in_use" in c] in (["a"], ["b"])
    ping(clone).close().ended()
    ctx.run_for(0.2)
    count = len(manager.requests)
    ctx.run_for(0.3)
    assert len(manager.requests) == count


def test_quic_over_it_has_the_security_settings(mock, ctx, ca, leaf):
    mock.usual()
    settings = {"alpn": ["mine"], "trustAnchors": ca.cert, "zeroRttMsg": True}
    listener = ctx.flow(STACKS["quic"], settings).identity(leaf.both)
    listener.echo = True
    listener.listen(7000)

    def client(**more):
        return mock.flow(**settings | more).identity(leaf.both).open("1-2,place", 7000)

    assert client(serverName="other.example").ended().status == T.SECURITY
    assert mock.client(alpn=["mine"]).write(b"x").ended().status == T.SECURITY
    assert ping(client().connected())["alpn"] in ("mine", ["mine"])
    again = client().write(b"early", safely_replayable=1)
    assert again.receive(5) == b"early" and again["sentEarlyData"]


def test_quic_over_it_is_used_only_where_it_is_named(mock, ctx):
    eligible = ctx.flow({"security": True, "reliability": "prohibit", "preserveOrder": "ignore"})
    assert eligible["explanation"]["eligible"] == ["QUIC"]
