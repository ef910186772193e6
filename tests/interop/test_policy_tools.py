"""Policy files and the example manager move a tapscat that knows nothing of either."""

import json
import os

import pytest

from support import EXAMPLES, ROOT, TAPSCAT
from support.network import nft, wait_for

SCRIPT = """function rank(candidates)
    for _, candidate in ipairs(candidates) do
        if candidate.interface == "eth2" then
            candidate.transport = "MPTCP"
            return {candidate}
        end
    end
end"""


@pytest.fixture
def send(ctx, host, two_links, spawn, background, tmp_path):
    """Runs tapscat under one rule. Returns the server's flow, and what tapscat explained."""
    with host:
        listener = ctx.flow({"transport": "MPTCP", "allowHalfClose": True}).listen(7000)

    def run(rule):
        (tmp_path / "policy.json").write_text(json.dumps({"rules": [rule] if rule else []}))
        environment = os.environ | {"TAPS_POLICY_DIR": str(tmp_path)}
        tapscat = spawn(TAPSCAT, "--explain", "10.9.0.9", 7000, env=environment)
        result = background(tapscat.communicate, b"data")
        flow = listener.next_accepted(len(listener.accepted) + 1)
        assert flow.receive(4) == b"data"
        way = (flow["transport"], flow["remoteAddress"])
        flow.close()
        return way, ctx.wait(result)[1].decode()

    return run


@pytest.fixture
def manager(spawn, tmp_path):
    def start(script):
        spawn(EXAMPLES / "policy_manager", script, tmp_path / "requests", tmp_path / "outcomes")
        wait_for((tmp_path / "requests").exists)
        sockets = {
            "policyManager": f"{tmp_path}/requests",
            "policyFeedback": f"{tmp_path}/outcomes",
        }
        return {"add": sockets | {"policyTimeout": "5s"}}

    return start


def test_a_file_moves_it_to_another_transport_and_interface(send):
    assert send(None)[0] == ("TCP", "10.1.0.1")
    rule = {"match": {"program": "tapscat"}, "add": {"transport": "MPTCP", "interface": "eth2"}}
    way, explained = send(rule)
    assert way == ("MPTCP", "10.2.0.1")
    assert 'policy: policy.json:1 set transport to ["MPTCP"]' in explained


def test_it_warns_of_a_bad_file_and_goes_on(send):
    way, explained = send({"add": {"dcsp": 1}})
    assert way == ("TCP", "10.1.0.1") and "going on without policy" in explained


def test_a_lua_script_moves_it(send, manager, tmp_path):
    (tmp_path / "move.lua").write_text(SCRIPT)
    assert send(manager(tmp_path / "move.lua"))[0] == ("MPTCP", "10.2.0.1")


def test_a_script_that_fails_costs_nothing(send, manager, tmp_path):
    (tmp_path / "bad.lua").write_text("function rank() error('no') end")
    assert send(manager(tmp_path / "bad.lua"))[0] == ("TCP", "10.1.0.1")


def test_the_shipped_script_learns_from_one_program_for_the_next(send, manager):
    rule = manager(ROOT / "c-examples/policy_manager/rank.lua")
    nft("iifname eth1 tcp sport 7000 drop")
    for first in ("eth1", "eth2"):
        way, explained = send(rule)
        assert way[1] == "10.2.0.1" and f"ranked 1: TCP 10.9.0.9:7000 via {first}" in explained
