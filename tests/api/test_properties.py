"""Parsing, merging and reading back."""

import json
import struct

import pytest

from support.taps import T, TapsError


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ('{"keepAlive": {"value": true, "precedence": 2}}', "keepAlive", "require"),
        ('{"keepAlive": "require"}', "keepAlive", "require"),
        ('{"keepAlive": true}', "keepAlive", "require"),
        ('{"keepAlive": {"value": true, "precedence": 1}}', "keepAlive", "prefer"),
        ('{"keepAlive": {"value": false, "precedence": 1.0}}', "keepAlive", "avoid"),
        ('{"keepAlive": false}', "keepAlive", "prohibit"),
        ('{"reliability": "No Preference"}', "reliability", "ignore"),
        ('{"KEEP-ALIVE": {"Value": "PREFER"}}', "keepAlive", "prefer"),
        ("\ufeff{ // why\r\n conn_prio: 7, /* x */ }\r\n", "connPriority", 7),
        ("{ // why\r connPrio: 7\r}", "connPriority", 7),
        ('{"__he_delay": 10}', "raceDelay", 10),
        ("{tcp.noDelay: false}", "tcp.noDelay", False),
        ('{"closeTimeout": "1.1s"}', "closeTimeout", 1100),
        ('{"closeTimeout": "2 min"}', "closeTimeout", 120_000),
        ('{"closeTimeout": "Disabled"}', "closeTimeout", "disabled"),
        ('{"sendQueueLimit": 1e6}', "sendQueueLimit", 1_000_000),
        ('{"raceDelay": {"start": 10, "end": "0.1s"}}', "raceDelay", 100),
        ('{"raceDelay": {"value": {"start": 10, "end": 900}}}', "raceDelay", 250),
        ('{"dscp": [{"value": 8, "score": 1}, {"value": 46, "score": 2.5}]}', "dscp", 46),
        ('{"transport": "udplite"}', "transport", ["UDP-Lite"]),
        (
            '{"transport": {"value": ["SCTP", "TCP"], "precedence": 1}}',
            "transport",
            ["SCTP", "TCP"],
        ),
        (
            '{"transport": [{"value": "TCP"}, {"value": "UDP", "score": 1}]}',
            "transport",
            ["UDP", "TCP"],
        ),
        ('{"local_ips": [{"value": "::1", "precedence": 2}]}', "local_ips", ["::1"]),
        ('{"interface": {"value": "lo", "precedence": 1}}', "interface", {"lo": "prefer"}),
        (
            '{"interface": {"wifi": "avoid", "lo": true}}',
            "interface",
            {"wifi": "avoid", "lo": "require"},
        ),
        ('{"capacityProfile": "LowLatencyInteractive"}', "dscp", 34),
        ('{"transport_type": "message"}', "preserveMsgBoundaries", "require"),
        ('{"reliability": "prefer", "profile": "unreliable-datagram"}', "reliability", "prefer"),
        ('{"_port": {"a": [1, null]}}', "_port", {"a": [1, None]}),
        ("", "reliability", "require"),
    ],
)
def test_spellings(ctx, text, name, value):
    assert ctx.flow(text)[name] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '{\n  "relability": true}',
            'unknown property "relability" at line 2, column 3; did you mean "reliability"?',
        ),
        ('{"transport": "TPC"}', 'did you mean "TCP"?'),
        ('{"direction": "send"}', "unidirectional send"),
        (
            '{"reusePort": "yes"}',
            'property "reusePort" at line 1, column 2: expected true or false',
        ),
        ('{"closeTimeout": 0}', 'or "disabled", but got 0'),
        ('{"closeTimeout": "5"}', 'a time such as "2s"'),
        ('{"raceDelay": -0.5}', "but got -0.5"),
        ('{"sendQueueLimit": -1}', 'or "unlimited"'),
        ('{"dscp": 64}', "from 0 to 63"),
        ('{"dscp": 1.5}', "an integer"),
        ('{"dscp": [1, 2]}', "one value"),
        ('{"dscp": []}', "one value"),
        ('{"dscp": {"start": 9, "end": 2}}', "interval"),
        (
            '{"dscp": 1, "DSCP": 2}',
            "one value at line 1, column 2 and another at line 1, column 13",
        ),
        ('{"keepAlive": {"value": true, "precedence": 3}}', "0, 1 or 2"),
        ('{"keepAlive": {"value": true, "precedense": 1}}', 'did you mean "precedence"?'),
        ('{"port": 80}', "read-only"),
        ('{"local_ips": "10.0.0.256"}', "neither a host name nor an IP address"),
        ('{"dnsServers": "dns.test"}', "not an IP address"),
        ('{"dscp": 1 "reusePort": true}', "invalid JSON at line 1"),
        ('{"dscp": 1} {"dscp": 2}', "invalid JSON"),
        ("{\u201cdscp\u201d: 1}", "straight quotes"),
        ("[]", "JSON object"),
        (b'{"_a": "caf\xe9"}', "not UTF-8"),
        ('{"a\\nb\\u001b": 1}', '"a\\nb\\u{1b}"'),
        pytest.param('{"_a": ' + "[" * 32 + "]" * 32 + "}", "32 levels", id="deep"),
        pytest.param('{"_a": ' + "[" * 500_000, "invalid JSON", id="very deep"),
        pytest.param('{"_a": "' + "x" * 2**20 + '"}', "1 MiB", id="large"),
    ],
)
def test_bad_sets_name_the_cause(ctx, text, message):
    with pytest.raises(TapsError) as failure:
        ctx.flow(text)
    assert failure.value.code == T.BAD_ARGUMENT
    assert message in failure.value.message


def test_32_levels_are_allowed(ctx):
    assert ctx.flow('{"_a": ' + "[" * 31 + "]" * 31 + "}").raw("_a").count(b"[") == 31


def test_a_set_is_merged_wholly_or_not_at_all(ctx):
    flow = ctx.flow({"dscp": 8}, {"connPriority": 3})
    before = flow.all()
    with pytest.raises(TapsError):
        flow.set({"dscp": 9, "_mine": 1, "nonsense": 1})
    assert flow.all() == before
    assert (before["dscp"], before["connPriority"]) == (8, 3)


def test_the_defaults_are_those_of_rfc_9622(ctx):
    wanted = dict.fromkeys(
        [
            "reliability",
            "preserveOrder",
            "fullChecksumSend",
            "fullChecksumRecv",
            "congestionControl",
        ],
        "require",
    )
    ignored = "preserveMsgBoundaries perMsgReliability zeroRttMsg keepAlive softErrorNotify"
    wanted |= dict.fromkeys([*ignored.split(), "activeReadBeforeSend"], "ignore")
    wanted |= dict.fromkeys(["multistreaming", "useTemporaryLocalAddress"], "prefer")
    wanted |= dict.fromkeys(["multipath", "connTimeout", "keepAliveTimeout"], "disabled")
    rates = ["minSendRate", "maxSendRate", "minRecvRate", "maxRecvRate", "groupConnLimit"]
    wanted |= dict.fromkeys(rates, "unlimited")
    wanted |= dict.fromkeys(
        ["advertisesAltaddr", "isolateSession", "tcp.userTimeoutEnabled"], False
    )
    wanted |= {
        "interface": {},
        "pvd": {},
        "direction": "bidirectional",
        "recvChecksumLen": "full",
        "connPriority": 100,
        "connScheduler": "weighted fair queueing",
        "connCapacityProfile": "default",
        "multipathPolicy": "handover",
        "tcp.userTimeoutChangeable": True,
    }
    assert wanted.items() <= ctx.flow().all().items()


def test_each_property_reads_the_same_singly_as_in_the_whole(ctx):
    listener = ctx.flow().listen()
    client = ctx.flow().open("127.0.0.1", listener["port"]).connected()
    for flow in (ctx.flow(), listener, client):
        for name, value in flow.all().items():
            if isinstance(value, int):
                assert flow.raw(name) == struct.pack("q", value), name
            elif isinstance(value, str):
                assert flow.raw(name) == value.encode() + b"\0", name
            elif name != "pathStats":
                assert json.loads(flow.raw(name)[:-1]) == value, name


def test_selection_properties_are_fixed_once_open_and_read_as_booleans(ctx):
    flow = ctx.flow({"transport": "UDP"}).open("127.0.0.1", 9).connected()
    with pytest.raises(TapsError, match="before taps_open"):
        flow.set({"reliability": "prefer"})
    wanted = {"transport": "UDP", "reliability": False, "preserveMsgBoundaries": True}
    wanted |= {"security": False, "interface": "lo", "port": 9, "domain_name": "127.0.0.1"}
    assert wanted.items() <= flow.all().items()


def test_reading_what_is_unknown_or_absent(ctx):
    with pytest.raises(TapsError, match='did you mean "remotePort"'):
        ctx.flow().raw("remotPort")
    with pytest.raises(TapsError, match="has no value") as failure:
        ctx.flow().raw("remotePort")
    assert failure.value.code == T.UNABLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_files_as_people_save_them(ctx, tmp_path, encoding, mark):
    path = tmp_path / "p.json"
    path.write_bytes(
        (mark + '// mine\r\n{\r\n TRANSPORT: "udp",\r\n _n: "é😀",\r\n}\r\n').encode(encoding)
    )
    loaded = ctx.flow().call("load_properties", bytes(path))
    assert (loaded["transport"], loaded["_n"]) == (["UDP"], "é😀")


def test_a_bad_file_is_named_with_the_cause(ctx, tmp_path):
    path = tmp_path / "p.json"
    with pytest.raises(TapsError, match="p.json: no such file"):
        ctx.flow().call("load_properties", bytes(path))
    path.write_bytes(b"\r\n")
    with pytest.raises(TapsError, match="p.json: the file is empty"):
        ctx.flow().call("load_properties", bytes(path))
    path.write_bytes('{\n"_n": "é"}'.encode("cp1252"))
    with pytest.raises(TapsError, match="p.json: byte 0xe9 on line 2 is not UTF-8"):
        ctx.flow().call("load_properties", bytes(path))


def test_null_unsets_a_property(ctx):
    flow = ctx.flow({"serverName": "a.test"}, {"serverName": None, "transportAddress": None})
    assert flow.listen()["listening"][0]["transport"] == "TCP"


def test_a_password_that_is_refused_is_not_quoted(ctx):
    with pytest.raises(TapsError) as refusal:
        ctx.flow({"ice.turnPassword": "secret" * 50})
    assert "secret" not in refusal.value.message
