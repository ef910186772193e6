"""What is installed, and building against it."""

import os
import re

import pytest

from support import BUILD, PREFIX, ROOT
from support.network import sh
from support.taps import HEADER

PROGRAM = """#include <taps.h>
int main(void) {
    TAPS_OPTARGS_DECLARE(TAPS_OPTARGS_MAX);
    TAPS_OPTARGS_INIT();
    TAPS_OPTARG_STRING(TAPS_TAG_CC_ALGORITHM, "reno");
    TAPS_OPTARG_FLOAT(TAPS_TAG_PRIORITY, 0.5);
    TAPS_OPTARG_INT(TAPS_TAG_STREAM_COUNT, 1);
    struct taps_ctx *ctx = taps_init_ctx();
    int status = taps_accept(ctx, taps_new_flow(ctx), 0, TAPS_OPTARGS, TAPS_OPTARG_COUNT);
    taps_free_ctx(ctx);
    return status;
}
"""


@pytest.mark.parametrize("compiler", ["cc -std=c99", "cc -std=c11", "c++ -std=c++17 -x c++"])
def test_the_header_stands_alone_and_pkg_config_finds_it(tmp_path, compiler):
    (tmp_path / "p.c").write_text(PROGRAM)
    flags = sh(f"PKG_CONFIG_PATH={PREFIX}/lib/pkgconfig pkg-config --cflags --libs taps").strip()
    sh(f"cd {tmp_path}; {compiler} -Wall -Wextra -Werror -pedantic p.c {flags}")
    assert sh(f"LD_LIBRARY_PATH={PREFIX}/lib {tmp_path}/a.out; echo $?") == "0\n"


def test_the_library_exports_the_header_and_nothing_else():
    library = PREFIX / "lib/libtaps.so"
    exported = set(sh(f"nm -D --defined-only --format=just-symbols {library}").split())
    assert exported == set(re.findall(r"^\w[\w *]*?\b(taps_\w+)\(", HEADER, re.M))
    assert "soname: [libtaps.so.0]" in sh(f"readelf -d {library}")


def test_every_item_of_the_header_is_documented():
    items = re.findall(
        r"(.*)\n(?:#define TAPS_(?!H\b)|typedef |\w.*\btaps_\w+\(|    \w.*\w;)", HEADER
    )
    assert len(items) > 100
    assert [line for line in items if not line.endswith(("*/", "\\", ","))] == []


@pytest.mark.xdist_group("build")
def test_prefix_libdir_and_destdir_are_honoured(tmp_path):
    build, stage = tmp_path / "build", tmp_path / "stage"
    sh(f"cmake -S {ROOT} -B {build} -DCMAKE_INSTALL_PREFIX=/opt/t -DCMAKE_INSTALL_LIBDIR=lib64")
    sh(f"cmake --build {build}; DESTDIR={stage} cmake --install {build}")
    installed = stage / "opt/t"
    assert os.readlink(installed / "lib64/libtaps.so") == "libtaps.so.0"
    assert (
        "prefix=/opt/t\nlibdir=${prefix}/lib64\n"
        in (installed / "lib64/pkgconfig/taps.pc").read_text()
    )
    assert sh(f"{installed}/bin/tapscat --version").startswith("tapscat")
    sh(f"cmake -S {ROOT}/c-examples -B {tmp_path}/e -Dtaps_DIR={installed}/lib64/cmake/taps")
    sh(f"cmake --build {tmp_path}/e --target client")
    assert str(BUILD) not in sh(f"readelf -d {tmp_path}/e/client {installed}/bin/tapscat")


@pytest.mark.xdist_group("build")
def test_the_demo_sends_a_file():
    output = sh(f"{ROOT}/scripts/demo 2>&1")
    assert re.findall(r"connected over (.*) with", output) == [
        "TCP (in the clear)",
        "QUIC (TLS 1.3)",
        "TCP (TLS 1.3)",
    ]
    assert "Mbit/s" in output and output.count("checksums match") == 3
