"""Policy files in libtaps' own format."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from support import PREFIX, ROOT
from support.network import nft, sh
from support.taps import Flow, T, TapsError, lib

TO_MPTCP = {"add": {"transport": "MPTCP"}}


@pytest.fixture
def server(ctx):
    return ctx.echo_server({"transport": "MPTCP"}, port=7000)


@pytest.fixture
def far(ctx, host, two_links):
    with host:
        ctx.echo_server(port=7000)


def connect(ctx, *sets, host="127.0.0.1"):
    return ctx.flow(*sets).open(host, 7000).connected()


@pytest.mark.parametrize(
    ("match", "fits", "misses"),
    [
        ({"port": 7000}, {}, None),
        ({"port": [1, {"start": 6000, "end": 7000}]}, {}, None),
        ({"port": {"start": 7001}}, None, {}),
        ({"destination": "127.0.0.0/8"}, {}, None),
        ({"destination": ["10.0.0.0/8", "::/0", "*.test"]}, None, {}),
        ({"role": "client", "program": "python*"}, {}, None),
        ({"role": "listener"}, None, {}),
        ({"_class": "bulk*"}, {"_class": "Bulk copy"}, {"_class": "voice"}),
        ({"_size": {"start": 100}}, {"_size": 100.5}, {}),
        ({"capacity_profile": "SCAVENGER"}, {"connCapacityProfile": "scavenger"}, {}),
        ({"keepAlive": True}, {"keepAlive": "prefer"}, {"keepAlive": "avoid"}),
        ({"keepAlive": "avoid", "port": 7000}, {"keepAlive": "avoid"}, {}),
    ],
)
def test_what_a_rule_matches_on(ctx, server, policy, match, fits, misses):
    policy({"match": match} | TO_MPTCP)
    for properties, transport in ((fits, "MPTCP"), (misses, "TCP")):
        assert properties is None or connect(ctx, properties)["transport"] == transport


@pytest.mark.parametrize(("pattern", "fits"), [("LOCAL*", 1), ("*o*a*t", 1), ("*.localhost", 0)])
def test_names_match_with_wildcards(ctx, server, policy, pattern, fits):
    policy({"match": {"domain_name": pattern}} | TO_MPTCP)
    assert connect(ctx, host="localhost")["transport"] == ("MPTCP" if fits else "TCP")


@pytest.mark.parametrize(
    ("precedence", "added", "replaced"), [(None, 8, 8), (0, 8, 8), (1, 4, 8), (2, 4, 4)]
)
def test_policy_overrides_by_precedence(ctx, server, policy, precedence, added, replaced):
    own = {} if precedence is None else {"dscp": {"value": 4, "precedence": precedence}}
    for verb, expected in (("add", added), ("replace", replaced)):
        policy({"name": "mark", verb: {"dscp": 8}})
        flow = connect(ctx, own)
        assert flow["dscp"] == expected
        effect = "set dscp to 8" if expected == 8 else "left dscp alone"
        assert f"a.json:3 (mark) {effect}" in flow.effects


def test_a_required_list_of_transports_is_only_narrowed(ctx, server, policy):
    policy({"replace": {"transport": ["SCTP/UDP", "MPTCP"]}})
    assert connect(ctx, {"transport": ["TCP", "MPTCP"]})["transport"] == "MPTCP"
    flow = connect(ctx, {"transport": "TCP"})
    assert flow["transport"] == "TCP" and "the application requires otherwise" in flow.effects


@pytest.mark.parametrize(
    ("own", "advised", "lacks"),
    [({}, "UDP", "reliability"), ({"profile": "unreliable-datagram"}, "TCP", "preserveMsg")],
)
def test_a_program_keeps_what_it_counts_on(ctx, server, policy, own, advised, lacks):
    policy({"replace": {"transport": advised, "dscp": 8}})
    flow = connect(ctx, own)
    assert flow["transport"] != advised and flow["dscp"] == 0
    assert "was skipped" in flow.effects and lacks in flow.effects


def test_an_interface_that_the_application_requires_is_kept(ctx, far, policy):
    for rule in (
        {"replace": {"interface": "eth1"}},
        {"replace": {"interface": {"eth2": "prohibit"}}},
        {"match": {"interface": "eth2"}, "drop": True},
    ):
        policy(rule)
        assert connect(ctx, {"interface": "eth2"}, host="10.9.0.9")["interface"] == "eth2"
    policy({"replace": {"interface": "eth1"}})
    assert connect(ctx, {"interface": {"eth2": "prefer"}}, host="10.9.0.9")["interface"] == "eth1"


@pytest.mark.parametrize(
    "own",
    [
        {"security": "prefer"},
        {"security": {"value": True, "precedence": 0}},
        {"transport": {"value": "QUIC", "precedence": 1}},
        {"alpn": "x"},
    ],
)
@pytest.mark.parametrize(
    "rule",
    [
        {"replace": {"security": "ignore"}},
        {"replace": {"transport": "TCP", "security": False}},
        {"replace": {"transport": "SCTP/UDP"}},
        {"replace": {"trustAnchors": "/etc/ssl", "serverName": "other.test"}},
    ],
)
def test_policy_never_weakens_security(ctx, ca, leaf, policy, own, rule):
    ctx.flow({"alpn": ["x", "taps"]}).identity(leaf.both).listen(7000)
    policy({"match": {"role": "client"}} | rule)
    flow = ctx.flow(own).open("127.0.0.1", 7000).ended()
    assert flow.status == T.SECURITY and "issuer" in flow.cause
    assert "left" in flow.effects or "skipped" in flow.effects


def test_dropping_the_secure_candidates_does_not_lead_to_the_clear_ones(ctx, policy):
    ctx.echo_server({"transport": "SCTP/UDP"}, port=7000)
    policy({"match": {"transport": "TCP"}, "drop": True})
    flow = ctx.flow({"security": "prefer", "transport": ["TCP", "SCTP/UDP"]})
    assert "left no secure candidate" in flow.open("127.0.0.1", 7000).ended().cause


def test_policy_can_secure_a_program_that_is_not(ctx, ca, leaf, policy):
    ctx.flow().identity(leaf.both).listen(7000)
    policy({"add": {"transport": "QUIC", "trustAnchors": ca.cert}})
    flow = connect(ctx)
    assert (flow["transport"], flow["security"]) == ("QUIC", True)
    with pytest.raises(TapsError, match='needs an identity.*policy a.json:3 set transport to.."'):
        ctx.flow().listen()


def test_policy_acts_on_listeners(ctx, policy):
    policy({"match": {"role": "listener", "port": 7001}} | TO_MPTCP)
    transports = [ctx.flow().listen(port)["listening"][0]["transport"] for port in (7001, 7002)]
    assert transports == ["MPTCP", "TCP"]


def test_a_copy_starts_from_what_the_application_set_and_a_clone_from_its_group(
    ctx, server, policy
):
    policy({"match": {"destination": "127.0.0.2"}, "add": {"transport": "MPTCP", "dscp": 8}})
    first = connect(ctx, host="127.0.0.2").set({"idleTimeout": 9000})
    copy = Flow(ctx, lib.taps_copy_flow(ctx.ctx, first.handle)).open("127.0.0.1", 7000).connected()
    assert (copy["transport"], copy["dscp"], copy["idleTimeout"]) == ("TCP", 0, 9000)
    clone = first.clone().connected()
    assert (clone["transport"], clone["dscp"]) == ("MPTCP", 8)


def test_profiles_are_named_by_programs_and_by_rules(ctx, server, policy):
    with pytest.raises(TapsError, match='unknown value "bulk"'):
        ctx.flow({"profile": "bulk"})
    policy(
        a_json={"rules": [{"match": {"_big": True}, "add": {"profile": "bulk", "dscp": 3}}]},
        b_json={"profiles": {"bulk": {"transport": "MPTCP", "dscp": 1}}},
    )
    for own, dscp in (
        ({"profile": "Bulk"}, 1),
        ({"profile": "bulk", "dscp": 2}, 2),
        ({"_big": True}, 3),
    ):
        flow = connect(ctx, own)
        assert (flow["transport"], flow["dscp"]) == ("MPTCP", dscp)
    unopened = ctx.flow({"profile": "bulk"})
    policy(a_json={}, b_json={})
    with pytest.raises(TapsError, match="no longer has the profile"):
        unopened.open("127.0.0.1", 7000)


@pytest.mark.parametrize(
    ("rule", "used", "tried"),
    [
        ({"match": {"interface": "eth2"}, "score": 1}, "eth2", 2),
        ({"score": {"interface": {"eth1": -1}}}, "eth2", 2),
        ({"match": {"local_ip": "10.1.0.0/16"}, "drop": True}, "eth2", 2),
        ({"match": {"remote_ip": "10.9.0.9", "interface": "eth1"}, "score": 1}, "eth1", 1),
        ({"match": {"remote_ip": "10.8.0.0/16"}, "drop": True}, "eth1", 1),
    ],
)
def test_scores_and_drops_choose_the_path(ctx, far, policy, rule, used, tried):
    policy(rule)
    flow = connect(ctx, host="10.9.0.9")
    assert (flow["interface"], len(flow.explanation["candidates"])) == (used, tried)


def test_a_scored_path_that_fails_gives_way_and_is_then_tried_last(ctx, far, policy):
    policy({"match": {"interface": "eth2"}, "score": 5})
    nft("iifname eth2 drop")
    ctx.run_for(0.2)
    flows = [connect(ctx, {"raceDelay": 20}, host="10.9.0.9") for _ in range(2)]
    assert [flow.explanation["candidates"][0]["interface"] for flow in flows] == ["eth2", "eth1"]
    assert "scored +5: TCP 10.9.0.9:7000 via eth2" in flows[0].effects


def test_scores_order_transports(ctx, ca, leaf, policy):
    ctx.flow().identity(leaf.both).listen(7000)
    policy({"score": {"transport": {"tcp": 2, "QUIC": 1}}})
    assert connect(ctx, {"trustAnchors": ca.cert})["transport"] == "TCP"


def test_dropping_every_candidate_fails_the_flow_and_names_the_rule(ctx, server, policy):
    policy({"name": "no loopback", "match": {"interface": "loopback"}, "drop": True})
    flow = ctx.flow().open("127.0.0.1", 7000).ended()
    assert flow.status == T.UNABLE and "dropped by policy a.json:3 (no loopback)" in flow.cause


def test_a_rule_sets_properties_for_the_path_that_wins(ctx, far, policy):
    rule = {"match": {"interface": "metered"}, "add": {"dscp": 1, "maxSendRate": 80_000}}
    policy(a_json={"interfaces": {"eth2": {"metered": True}}, "rules": [rule]})
    assert connect(ctx, host="10.9.0.9")["dscp"] == 0
    flow = connect(ctx, {"interface": "eth2"}, host="10.9.0.9").write(bytes(100_000))
    ctx.run_for(0.2)
    assert "tos:0x4" in sh("ss -Htn --tos src 10.2.0.1") and flow["dscp"] == 1
    assert flow["bytesQueued"] > 50_000


@pytest.mark.parametrize(
    ("wish", "used"),
    [
        ({"pvd": "Corp.Example."}, "eth2"),
        ({"pvd": {"voice": "prefer"}}, "eth2"),
        ({"pvd": {"home": "prohibit"}}, "eth2"),
        ({"pvd": {"home": "prefer"}}, "eth1"),
        ({"interface": "wifi"}, "eth2"),
        ({"interface": {"metered": "avoid"}}, "eth2"),
    ],
)
def test_facts_about_interfaces(ctx, far, policy, wish, used):
    facts = {
        "eth*": {"type": "cellular", "pvd": "home"},
        "eth2": {"type": "wifi", "pvd": ["corp.example", "voice"]},
    }
    policy(a_json={"interfaces": facts})
    flow = connect(ctx, wish, host="10.9.0.9")
    assert (flow["interface"], flow["pvd"]) == (used, "home" if used == "eth1" else "corp.example")
    metered = {each["name"] for each in flow["interfaces"] if each["metered"]}
    assert metered == {"eth1", "eth3"}


def test_a_domain_that_no_interface_has_is_an_error(ctx):
    with pytest.raises(TapsError, match="no interface fits the pvd"):
        ctx.flow({"pvd": "corp.example"}).open("127.0.0.1", 7000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"rules": [\n{"add" {}}]}', "invalid JSON at line 2"),
        ('{\n"rule": []}', 'line 2.*did you mean "rules"'),
        ('{\n"version": 2, "future": 1}', 'line 2.*only "version": 1'),
        ('{"rules": [\n{"add": {\n"dcsp": 1}}]}', 'line 3.*did you mean "dscp"'),
        ('{"rules": [\n{"add": {"verification": false}}]}', "line 2.*could weaken security"),
        ('{"rules": [\n{"add": {"framer": "line"}}]}', "line 2.*own logic depends"),
        ('{"rules": [\n{"match": {"prot": 1}, "drop": true}]}', 'line 2.*did you mean "port"'),
        ('{"rules": [\n{"match": {"port": "80"}, "drop": true}]}', "line 2.*expected a number"),
        ('{"rules": [\n{"match": {"remote_ip": "10.0.0.0/33"}, "drop": true}]}', "line 2.*prefix"),
        ('{"rules": [\n{"match": {"transport": "TPC"}, "drop": true}]}', "line 2.*not one of"),
        ('{"rules": [\n{"match": {"multipath": "on"}, "drop": true}]}', "line 2.*unknown value"),
        ('{"rules": [\n{"match": {"port": 1}}]}', "line 2.*a rule needs"),
        ('{"rules": [\n{"score": 1, "add": {"transport": "TCP"}}]}', "line 2.*settled before"),
        ('{"rules": [\n{"add": {"profile": "nope"}}]}', "line 2.*unknown value"),
        ('{"interfaces": {\n"eth0": {"metered": "yes"}}}', "line 2.*true or false"),
        ('{"rules": [],\n"rules": []}', "line 2.*twice"),
        ("[]", "line 1.*expected an object"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_the_old_policy_stays(
    ctx, server, policy, text, cause
):
    policy(TO_MPTCP)
    with pytest.raises(TapsError, match=f"policy.d/b.json: .*{cause}"):
        policy(a_json={}, b_json=text)
    assert connect(ctx)["transport"] == "MPTCP"


def test_changed_files_are_read_by_themselves_and_all_at_once(ctx, server, policy):
    policy(TO_MPTCP)
    (policy.folder / "a.json").write_text("{rules: [{add: {dscp: 8}}]}")
    (policy.folder / "b.json").write_text("{rules: [")
    ctx.until(lambda: "b.json" in ctx.flow({}).effects)
    flow = connect(ctx)
    assert (flow["transport"], flow["dscp"]) == ("MPTCP", 0) and "stays as it was" in flow.effects
    (policy.folder / "b.json").unlink()
    ctx.until(lambda: not ctx.flow({}).effects)
    flow = connect(ctx)
    assert (flow["transport"], flow["dscp"]) == ("TCP", 8)


def test_files_as_people_save_them(ctx, server, policy):
    for name in (".a.json.swp", "#a.json#", "a.json~", "notes.txt", ".hidden.json"):
        (policy.folder / name).write_text("not policy")
    text = "// comment\r\n{Rules: [{Add: {transport: 'mptcp'},},],}\r\n"
    for encoding in ("utf-8-sig", "utf-16"):
        (policy.folder / "A.JSON").write_bytes(text.encode(encoding))
        policy(b_json={})
        assert connect(ctx)["transport"] == "MPTCP"


def test_a_missing_folder_and_a_pipe_are_errors(ctx, policy):
    with pytest.raises(TapsError, match="nowhere: no such file"):
        ctx.check(lib.taps_load_policy(ctx.ctx, b"/nowhere"))
    os.mkfifo(policy.folder / "b.json")
    with pytest.raises(TapsError, match="not a regular file"):
        policy()


def test_the_version_may_be_written_with_a_fraction(ctx, policy):
    policy(a_json='{"version": 1.0, "rules": [{"add": {"dscp": 4}}]}')
    assert ctx.flow({"transport": "UDP"}).open("127.0.0.1", 9).connected()["dscp"] == 4


def test_a_file_of_format_version_1_opens_whole(ctx, server):
    ctx.check(lib.taps_load_policy(ctx.ctx, bytes(ROOT / "tests/data/policy-v1.json")))
    flow = connect(ctx, {"_class": "backup"})
    facts = [flow[name] for name in ("transport", "dscp", "idleTimeout", "pvd")]
    assert facts == ["MPTCP", 1, 5000, "home.example"]
    assert flow.explanation["candidates"][0]["score"] == 5
    assert ctx.flow().open("127.0.0.1", 25).ended().status == T.UNABLE


PROGRAM = """#include <taps.h>
int main(void) { return taps_load_policy(taps_init_ctx(), NULL); }"""


def test_a_set_uid_program_ignores_the_environment(policy):
    (policy.folder / "a.json").write_text(json.dumps([]))
    environment = {"TAPS_POLICY_DIR": str(policy.folder)}
    # Its home must allow set-uid programs, and be open to the other user.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        os.chmod(folder, 0o755)
        shutil.copy(PREFIX / "lib/libtaps.so.0", folder)
        Path(folder, "p.c").write_text(PROGRAM)
        sh(f"cd {folder}; cc p.c -I{PREFIX}/include libtaps.so.0 -Wl,-rpath,{folder}")
        assert subprocess.run(f"{folder}/a.out", env=environment).returncode == T.BAD_ARGUMENT
        try:
            os.chown(f"{folder}/a.out", 65534, 65534)
        except OSError:
            pytest.skip("making a set-uid program of another user needs root")
        os.chmod(f"{folder}/a.out", 0o4755)
        assert subprocess.run(f"{folder}/a.out", env=environment).returncode == T.OK


@pytest.mark.parametrize(
    "rule",
    [
        {"add": {"transport": ["TCP", "SCTP/UDP"]}},
        {"add": {"handshakeTimeout": 1, "quic.idleTimeout": 1}},
        {"match": {"transport": "QUIC"}, "drop": True},
    ],
)
def test_policy_cannot_bring_on_the_fallback_to_the_clear(ctx, policy, ca, leaf, rule):
    ctx.flow({"transport": "QUIC"}).identity(leaf.both).listen(7000)
    ctx.flow({"transport": ["TCP", "SCTP/UDP"]}).listen(7000)
    policy(rule)
    flow = ctx.flow({"security": "prefer", "trustAnchors": ca.cert, "initiateTimeout": 1000})
    flow.open("127.0.0.1", 7000)
    assert flow["handshakeTimeout"] == 10_000
    assert (
        flow.settled().events[0] != "connected" if "drop" in rule else flow.connected()["security"]
    )


def test_a_listeners_port_is_matched_however_it_was_given(ctx, policy):
    policy({"match": {"port": 80}, "add": {"dscp": 8}})
    assert ctx.flow().listen(service_name="http")["dscp"] == 8
