"""The log is silent until it is asked for."""

import ctypes as c
import os
import subprocess

import pytest

from support import EXAMPLES
from support.taps import T, lib


@pytest.fixture(autouse=True)
def silence_afterwards():
    yield
    lib.taps_set_log_file(None)
    lib.taps_set_log_level(T.LOG_OFF)


@pytest.mark.parametrize(("setting", "lines"), [("", 0), ("warn", 0), ("info", 1), ("debug", 3)])
def test_the_environment_sets_the_level(setting, lines):
    command, environment = (
        [EXAMPLES / "client", "127.0.0.1", "9"],
        os.environ | {"TAPS_LOG": setting},
    )
    assert (
        subprocess.run(command, env=environment, capture_output=True).stderr.count(b" taps ")
        == lines
    )


@pytest.mark.parametrize("setting", ["warn", "warning"])
def test_a_warning_has_two_spellings(setting, tmp_path):
    (tmp_path / "bad.json").write_text("{")
    environment = os.environ | {"TAPS_LOG": setting, "TAPS_POLICY_DIR": str(tmp_path)}
    ran = subprocess.run(
        [EXAMPLES / "client", "127.0.0.1", "9"], env=environment, capture_output=True
    )
    assert b"bad.json" in ran.stderr


def test_a_file_gets_the_log(ctx, tmp_path):
    assert lib.taps_set_log_file(bytes(tmp_path / "no/log")) == T.IO
    assert lib.taps_set_log_level(6) == T.BAD_ARGUMENT
    assert (
        lib.taps_set_log_file(bytes(tmp_path / "log")) == lib.taps_set_log_level(T.LOG_INFO) == T.OK
    )
    ctx.flow().open("127.0.0.1", 9).ended()
    assert "connection refused" in (tmp_path / "log").read_text()


def test_a_callback_gets_lines_in_which_foreign_text_is_escaped(ctx):
    lines = []
    callback = c.CFUNCTYPE(None, c.c_int, c.c_char_p, c.c_void_p)(lambda *line: lines.append(line))
    lib.taps_set_log_callback(callback, 42)
    lib.taps_set_log_level(T.LOG_INFO)
    ctx.flow().open("127.0.0.1", 9, cc_algorithm="a\nb").ended()
    assert lines[0] == (
        T.LOG_INFO,
        b'congestion control "a\\nb" is unavailable; using the system\'s',
        42,
    )
