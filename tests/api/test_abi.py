"""Holds the released interface. With TAPS_RECORD_ABI=1, it records what has been added."""

import os
import re
import shutil
import subprocess

import pytest

from support import PREFIX, ROOT
from support.network import sh
from support.taps import T, TapsError

BASELINE = ROOT / "tests/abi"
HEADERS = {"taps": "taps.h", "taps-neat": "compat/neat.h", "taps-ctaps": "compat/ctaps.h"}
IS_RECORDING = "TAPS_RECORD_ABI" in os.environ


def describe(library, include, folder):
    """Rust leaves no C types in the library, so a C library of pointers to its functions stands in."""
    header = include / HEADERS[library]
    functions = sh(f"nm -D --defined-only --format=just-symbols {PREFIX}/lib/lib{library}.so")
    constants = re.findall(r"^#define ((?:TAPS|NEAT|CT)_\w+) \(?-?\d", header.read_text(), re.M)
    enumerations = re.findall(r"^(?:typedef enum[^;]*)?} (\w+);", header.read_text(), re.M)
    lines = ["#define CTAPS_RELEASED_SYMBOLS_", "#define NEAT_RELEASED_SYMBOLS_"]
    lines += [f'#include "{header}"']
    lines += [f"__typeof__({name}) *function_{name};" for name in functions.split()]
    lines += [f"{name} type_{name};" for name in enumerations]
    lines += [f"char (*constant_{c})[{c} + 2];" for c in constants if "VERSION" not in c]
    (folder / "abi.c").write_text("\n".join(lines))
    options = "--no-architecture --no-corpus-path --no-comp-dir-path --no-show-locs --short-locs"
    sh(f"""cd {folder}; cc -g -shared -fPIC abi.c -o abi.so
        abidw {options} --headers-dir {include} --drop-private-types abi.so > {library}.abi""")
    return folder / f"{library}.abi"


def changes(library, description):
    command = ["abidiff", "--no-added-syms", BASELINE / f"{library}.abi", description]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode and result.stdout + result.stderr


@pytest.mark.parametrize("library", HEADERS)
def test_the_interface_is_the_recorded_one(library, tmp_path):
    description = describe(library, PREFIX / "include", tmp_path)
    if IS_RECORDING:
        shutil.copy(description, BASELINE)
    assert not changes(library, description)
    assert sh(f"abidiff {BASELINE}/{library}.abi {description} || true") == "", "record additions"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("TAPS_ERROR_IO 3", "TAPS_ERROR_IO 33"),
        ("    int stream_id;", "    long stream_id;"),
        ("unsigned int seconds", "double seconds"),
        ("#define TAPS_KEY_PEM 2", ""),
    ],
)
def test_a_break_is_noticed(old, new, tmp_path):
    header = (PREFIX / "include/taps.h").read_text()
    assert old in header
    (tmp_path / "taps.h").write_text(header.replace(old, new))
    assert changes("taps", describe("taps", tmp_path, tmp_path))


def test_every_released_property_name_is_known(ctx):
    manual = (ROOT / "docs/properties.md").read_text().split("generated: start")[1]
    names = re.findall(r"`([\w.]+)`", " ".join(re.findall(r"^\| (`.*?) \|", manual, re.M)))
    if IS_RECORDING:
        (BASELINE / "properties.txt").write_text("\n".join(sorted(names)) + "\n")
    recorded = (BASELINE / "properties.txt").read_text().split()
    assert set(names) <= set(recorded), "record additions"
    for name in recorded:
        try:
            ctx.flow().raw(name)
        except TapsError as error:
            assert error.code == T.UNABLE, error
