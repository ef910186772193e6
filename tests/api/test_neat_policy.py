"""NEAT's profile, policy and CIB files."""

import time

import pytest

from support.taps import TapsError


def p(value, precedence=1, score=0):
    return {"value": value, "precedence": precedence, "score": score}


@pytest.fixture
def server(ctx):
    return ctx.echo_server({"transport": ["MPTCP", "SCTP/UDP"]}, port=7000)


@pytest.fixture
def far(ctx, host, two_links):
    with host:
        ctx.echo_server(port=7000)


def connect(ctx, *sets, host="127.0.0.1"):
    return ctx.flow(*sets).open(host, 7000).connected()


RELIABLE = {
    "uid": "reliable",
    "priority": 2,
    "replace_matched": True,
    "match": {"transport": {"value": "reliable"}},
    "properties": [
        [{"transport": p(name, 2, score)} for name, score in (("UDP", 9), ("MPTCP", 2), ("TCP", 1))]
    ],
}


def test_a_profile_expands_to_alternatives_that_race_by_score(ctx, server, policy):
    policy(r_profile=RELIABLE)
    flow = connect(ctx, {"_transport": "reliable"})
    assert [each["transport"] for each in flow.explanation["candidates"]] == ["MPTCP", "TCP"]
    assert "r.profile ranked 2: MPTCP" in flow.effects
    assert connect(ctx)["transport"] == "TCP"


def test_lower_priority_runs_first_and_a_uid_replaces(ctx, server, policy):
    first = {"uid": "a", "priority": 1, "properties": {"TRANSPORT": p("reliable")}}
    policy(r_profile=RELIABLE, z_profile=first)
    assert connect(ctx)["transport"] == "MPTCP"
    policy(zz_profile=first | {"priority": 3})
    assert connect(ctx)["transport"] == "TCP"


@pytest.mark.parametrize(("own", "used"), [(0, "SCTP/UDP"), (1, "SCTP/UDP"), (2, "TCP")])
def test_an_immutable_property_of_the_application_stands(ctx, server, policy, own, used):
    policy(a_policy={"properties": {"transport": p(["SCTP/UDP"], 2)}})
    flow = connect(ctx, {"transport": p("TCP", own)})
    assert flow["transport"] == used and ("was ignored" in flow.effects) == (own == 2)


@pytest.mark.parametrize(
    ("key", "value", "name", "expected"),
    [
        ("SO/IPPROTO_IP/IP_TOS", 40, "dscp", 10),
        ("so/6/1", False, "tcp.noDelay", False),
        ("SO/SOL_TCP/TCP_CONGESTION", "reno", "congestionAlgorithm", "reno"),
        ("idleTimeout", 7000, "idleTimeout", 7000),
    ],
)
def test_a_range_matches_and_socket_options_act(ctx, server, policy, key, value, name, expected):
    match = {"flow_size_bytes": p({"start": 1e7, "end": "Inf"}, 2)}
    policy(a_policy={"match": match, "properties": [[{key: p(value, 2), "elephant": p(True)}]]})
    assert connect(ctx, {"_flow_size_bytes": 10**9})[name] == expected
    assert connect(ctx, {"_flow_size_bytes": 5})[name] != expected


def test_a_profile_that_rejects_everything_does_not_hang_the_flow(ctx, server, policy):
    policy(default_profile={"properties": {"interface": p("lo0", 2), "remote_ip": p(None, 0)}})
    assert "default.profile was ignored" in connect(ctx).effects


def test_it_cannot_turn_security_off(ctx, ca, leaf, policy):
    ctx.flow({"security": "prefer"}).identity(leaf.both).listen(7000)
    off = {"security": p(False, 2), "verification": p(False, 2), "transport": p("SCTP/UDP", 2)}
    policy(a_policy={"properties": off})
    assert connect(ctx, {"security": "prefer", "trustAnchors": ca.cert})["security"]


FAST = {"match": {"low_latency": p(True)}, "properties": {"is_wired": p(True, 1, 5)}}
WIRED = {"is_wired": p(True, 2)}


@pytest.mark.parametrize(
    ("files", "used"),
    [
        ({}, "eth1"),
        ({"e_cib": {"root": True, "properties": {"interface": p("eth2", 2)} | WIRED}}, "eth2"),
        ({"e_local": {"link": True, "match": [{"uid": p("eth2")}], "properties": WIRED}}, "eth2"),
        (
            {
                "e_slim": {
                    "match": [{"interface": p("x")}, {"local_ip": p("10.2.0.1")}],
                    "properties": WIRED,
                }
            },
            "eth2",
        ),
        (
            {
                "e_cib": {
                    "link": True,
                    "expire": 5,
                    "match": [{"uid": p("eth2")}],
                    "properties": WIRED,
                }
            },
            "eth1",
        ),
        (
            {
                "e_cib": {
                    "uid": "n",
                    "link": True,
                    "expire": -1,
                    "match": [{"interface": p("eth2")}],
                    "properties": {},
                },
                "f_remote": {
                    "link": True,
                    "expire": time.time() + 9999,
                    "match": [{"uid": p("n")}],
                    "properties": WIRED | {"remote_ip": p("10.9.0.9", 2)},
                },
            },
            "eth2",
        ),
        (
            {
                "f_connection": {
                    "link": True,
                    "match": [{"uid": p("eth2")}],
                    "properties": WIRED | {"port": p(1, 2)},
                }
            },
            "eth1",
        ),
    ],
)
def test_cib_nodes_describe_paths(ctx, far, policy, files, used):
    policy(fast_profile=FAST, **files)
    assert connect(ctx, {"_low_latency": True}, host="10.9.0.9")["interface"] == used


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"properties": {\n"a": 1}}', 'line 2.*"a".*an object with a "value"'),
        ('{"properties": {\n"a": {"value": 1, "precedence": 3}}}', "line 2.*precedence"),
        ('{"match": {\n"a": {"value": {"start": 2, "end": 1}}}}', "line 2.*range"),
        ('{\n"priority": "high"}', "line 2.*must be a number"),
        (
            '{"properties": [' + '[{"a": {"value": 1}}, {"b": {"value": 1}}],' * 9 + "]}",
            "256 combinations",
        ),
        ("[]", "one JSON object"),
    ],
)
def test_a_bad_file_is_named_with_its_line(policy, text, cause):
    with pytest.raises(TapsError, match=f"x.policy: .*{cause}"):
        policy(x_policy=text)
