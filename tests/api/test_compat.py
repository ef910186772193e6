"""The NEAT and CTaps layers: the tests in tests/c/compat, and programs on the installed libraries."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from support import BUILD, PREFIX, ROOT, guest
from support.network import sh, unix_listener
from support.stacks import sanitized

LAYERS = ["neat", "ctaps"]
CASES = [
    pytest.param(layer, test, variant, marks=guest.marks(variant))
    for layer in LAYERS
    for line in sh(f"{BUILD}/c-tests/{layer}-plain --list").splitlines()
    for test, *variants in [line.split()]
    for variant in variants
]


def run(layer, test, variant, folder):
    command = [sanitized(layer), test, variant]
    result = subprocess.run(command, input="", capture_output=True, text=True, cwd=folder)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("layer", "test", "variant"), CASES)
def test_c(layer, test, variant, ca, leaf, tmp_path):
    for name, path in dict(ca=ca.cert, cert=leaf.cert, key=leaf.key, both=leaf.both).items():
        shutil.copy(path, tmp_path / f"{name}.pem")
    run(layer, test, variant, tmp_path)


def test_neats_statistics_have_its_keys(tmp_path):
    run("neat", "statistics_list_every_flow", "TCP", tmp_path)
    stats = json.loads((tmp_path / "stats.json").read_text())
    assert list(stats)[:3] == ["flow-1", "flow-2", "flow-3"]
    assert (stats["Total bytes sent"], stats["Total bytes received"]) == (1, 1)
    client = stats["flow-2"]
    assert len(client.pop("tcpstats")) == 10
    assert client.pop("write_size") > 0 and client.pop("read_size") > 0
    assert client.pop("flow_properties")['odd "name\n'] == [1, {}]
    assert client == {
        "flow number": 2,
        "remote_host": "127.0.0.1",
        "socket type": 1,
        "sock_protocol": 3,
        "port": 7000,
        "ecn": 0,
        "qos": 0,
        "bytes sent": 1,
        "bytes received": 0,
        "priority": 0.5,
    }


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_exports_its_header_and_the_tests_call_all_of_it(layer):
    header = sh(f"cc -E -D_DEFAULT_SOURCE {PREFIX}/include/compat/{layer}.h")
    header = re.sub(r"__typeof__\(\w+\) (\w+);", r"\1(", header)
    declared = set(re.findall(r'"default"\)\)\)[^(]*?\b(?!uv_)(\w+)\(', header))
    library = PREFIX / f"lib/libtaps-{layer}.so"
    assert declared == set(sh(f"nm -D --defined-only --format=just-symbols {library}").split())
    objects = f"{BUILD}/c-tests/CMakeFiles/{layer}.dir/compat/{layer}/*.o"
    assert (
        declared - set(sh(f"nm --undefined-only --format=just-symbols {objects}").split()) == set()
    )
    assert ("libuv" in sh(f"readelf -d {library}")) == (layer == "neat")
    assert "libuv" not in sh(f"readelf -d {PREFIX}/lib/libtaps.so")


@pytest.fixture(scope="module")
def senders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("senders")
    for layer in LAYERS:
        flags = f"$(PKG_CONFIG_PATH={PREFIX}/lib/pkgconfig pkg-config --cflags --libs taps-{layer})"
        source = ROOT / f"tests/programs/{layer}_sender.c"
        for compiler in ["c++ -x c++", "cc -std=c11 -pedantic"]:
            strict = f"{compiler} -Wall -Wextra -Werror -Wl,-rpath,{PREFIX}/lib"
            sh(f"{strict} {source} {flags} -o {folder}/{layer}")
    return folder


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("stack", ["TCP", "TLS", "QUIC"])
def test_a_program_that_closes_and_exits_delivers_to_a_native_server(
    ctx, spawn, senders, ca, leaf, layer, stack
):
    size, transport = 20_000_000, stack.replace("TLS", "TCP")
    listener = ctx.flow({"transport": transport})
    settings = {"transport": {"value": transport}}
    if stack != "TCP":
        listener.identity(leaf.both)
        settings |= {"security": {"value": True}, "trustAnchors": ca.cert}
    listener.listen(7000)
    argument = json.dumps(settings) if layer == "neat" else settings.get("trustAnchors", "")
    sender = spawn(senders / layer, argument, size)
    flow = listener.next_accepted().ended()
    assert (len(flow.data), flow.events) == (size, ["connected", "close"])
    assert (sender.wait(10), sender.stderr.read()) == (0, b"")


@pytest.mark.parametrize("layer", LAYERS)
def test_cmake_finds_a_layer(layer, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.20)
        project(user C)
        find_package(taps-{layer} REQUIRED)
        add_executable(user {ROOT}/tests/programs/{layer}_sender.c)
        target_link_libraries(user taps::taps-{layer})""")
    sh(f"cd {tmp_path}; cmake . -DCMAKE_PREFIX_PATH={PREFIX}; cmake --build .")
    assert "connection refused" in sh(f"{tmp_path}/user '' 1 2>&1 || true")


def test_a_neat_program_asks_the_manager_in_its_home_folder(ctx, spawn, senders, tmp_path):
    (tmp_path / ".neat").mkdir()
    manager = unix_listener(str(tmp_path / ".neat/neat_pm_socket"))
    listener = ctx.flow().listen(7000)
    spawn(senders / "neat", '{"low_latency": {"value": true}}', 1, env={"HOME": str(tmp_path)})
    with manager.accept()[0] as asked:
        assert json.load(asked.makefile())[0]["low_latency"]["value"] is True
    assert listener.next_accepted().receive(1) == b"\0"


def test_exit_delivers_for_a_thread_that_has_ended(ctx, spawn, senders):
    listener = ctx.flow().listen(7000)
    sender = spawn(senders / "neat", "", 20_000_000, env={"THREAD": "1"})
    assert (len(listener.next_accepted().ended().data), sender.wait(10)) == (20_000_000, 0)


def test_swig_makes_a_python_module_of_neat_h(tmp_path):
    interface = '%module neat\n%include "stdint.i"\n%{\n#include "neat.h"\n%}\n%include "neat.h"\n'
    (tmp_path / "neat.i").write_text(interface)
    flags = f"$(PKG_CONFIG_PATH={PREFIX}/lib/pkgconfig pkg-config --cflags --libs taps-neat)"
    program = "import neat; print(neat.neat_get_backend_fd(neat.neat_init_ctx()) > 2)"
    output = sh(f"""cd {tmp_path}; swig -python -I{PREFIX}/include/compat neat.i
        cc -shared -fPIC -I{sysconfig.get_path("include")} neat_wrap.c {flags} -o _neat.so
        LD_LIBRARY_PATH={PREFIX}/lib {sys.executable} -c '{program}'""")
    assert output.split() == ["True"]


def test_one_definition_lets_a_ctaps_program_reach_a_plain_server(ctx, spawn, ca, tmp_path):
    flags = f"$(PKG_CONFIG_PATH={PREFIX}/lib/pkgconfig pkg-config --cflags --libs taps-ctaps)"
    source = ROOT / "tests/programs/ctaps_sender.c"
    sh(f"cc -DCTAPS_UNPROTECTED {source} {flags} -Wl,-rpath,{PREFIX}/lib -o {tmp_path}/sender")
    listener = ctx.flow().listen(7000)
    sender = spawn(tmp_path / "sender", ca.cert, 5)
    assert listener.next_accepted().ended().data == bytes(5)
    assert sender.wait(10) == 0 and b"in the clear" in sender.stderr.read()
