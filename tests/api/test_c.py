"""Runs each test of tests/c over every transport that it applies to."""

import json
import subprocess

import pytest

from support import BUILD

PROGRAM = BUILD / "c-tests/behaviour"
STREAM = {"any", "reliable", "handshake", "stream"}
DATAGRAMS = {"any", "messages", "datagrams"}

# The properties of each stack, and the `needs` that it meets.
STACKS = {
    "tcp": ({}, STREAM | {"tcp", "once"}),
    "udp": ({"transport": "UDP"}, DATAGRAMS | {"empty"}),
}

TESTS = [
    line.split() for line in subprocess.check_output([PROGRAM, "--list"], text=True).splitlines()
]
CASES = [(test, stack) for test, needs in TESTS for stack in STACKS if needs in STACKS[stack][1]]
assert {test for test, _ in CASES} == {test for test, _ in TESTS}


@pytest.mark.parametrize(("test", "stack"), CASES)
def test_c(test, stack):
    properties = json.dumps(STACKS[stack][0])
    result = subprocess.run([PROGRAM, test, properties, properties], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
