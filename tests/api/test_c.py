"""Runs each test of tests/c over every transport that it applies to."""

import subprocess

import pytest

from support.stacks import PLAIN, STACKS, marks, run

LISTING = subprocess.check_output([PLAIN, "--list"], text=True)
# Those that need "settings" are started by test_endurance.py.
TESTS = [line.split() for line in LISTING.splitlines() if not line.endswith(" settings")]
CASES = [
    pytest.param(test, stack, marks=marks(stack))
    for test, *needs in TESTS
    for stack in STACKS
    if STACKS[stack][1].issuperset(needs)
]
assert len({case.values[0] for case in CASES}) == len(TESTS)


@pytest.mark.parametrize(("test", "stack"), CASES)
def test_c(test, stack, ca, leaf, tmp_path):
    run(test, stack, ca, leaf, tmp_path)
