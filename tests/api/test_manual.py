"""The manual: its C compiles, its tutorial runs, and its links and named tests exist."""

import re
import subprocess

import pytest

from support import PREFIX, ROOT, TAPSCAT
from support.network import sh, wait_for_port

PAGES = {str(path.relative_to(ROOT / "docs")): path for path in sorted(ROOT.glob("docs/**/*.md"))}
PAGES["README.md"] = ROOT / "README.md"
SNIPPETS = {
    f"{name}-{number}": code
    for name, path in PAGES.items()
    for number, code in enumerate(re.findall(r"```c\n(.*?)```", path.read_text(), re.S), 1)
}
FLAGS = f"-std=c11 -Wall -Wextra -Werror -I{PREFIX}/include -I{PREFIX}/include/compat"
# What a fragment may take for granted.
SETTING = """#include <ctaps.h>
#include <stdio.h>
#include <stdlib.h>
#include <taps.h>
#include <unistd.h>
extern struct taps_ctx *ctx;
extern struct taps_flow *flow, *listener;
extern ct_security_parameters_t *security;
extern unsigned char *buffer;
extern uint32_t size, length;
"""


def build(name, folder):
    (folder / "p.c").write_text(SNIPPETS[name])
    sh(f"cc {FLAGS} {folder}/p.c -L{PREFIX}/lib -Wl,-rpath,{PREFIX}/lib -ltaps -o {folder}/{name}")
    return folder / name


@pytest.mark.parametrize("name", SNIPPETS)
def test_a_snippet_compiles(name, tmp_path):
    code = SNIPPETS[name]
    if "int main(" not in code:
        code = SETTING + (code if "\n{\n" in code else f"void fragment(void) {{\n{code}}}\n")
    (tmp_path / "p.c").write_text(code)
    sh(f"cc {FLAGS} -c {tmp_path}/p.c -o /dev/null")


def test_the_program_in_the_readme_runs(tmp_path):
    assert "connection refused" in sh(f"{build('README.md-1', tmp_path)} 2>&1 || true")


def test_the_tutorial_runs_in_the_clear_and_then_securely(spawn, tmp_path):
    client, server = (build(f"tutorial.md-{number}", tmp_path) for number in (1, 2))
    commands = re.search(r"^openssl req.*?```", PAGES["tutorial.md"].read_text(), re.M | re.S)[0]
    sh(f"cd {tmp_path}; " + commands.split("./server")[0])

    def ask(properties):
        command = [client, "localhost", properties]
        result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
        return result.stdout + result.stderr

    plain = spawn(server, "{}")
    wait_for_port(9000)
    assert ask("{}") == "connected over TCP\nhello\n"
    plain.kill()
    plain.wait()
    spawn(server, "{}", "server.pem", cwd=tmp_path)
    wait_for_port(9000)
    assert ask("{trustAnchors: 'server.crt'}") == "connected over QUIC\nhello\n"
    assert "certificate is self-signed, and is not in trustAnchors" in ask("{security: true}")


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_listed_and_its_links_lead_somewhere(name):
    page = PAGES[name]
    assert name == "README.md" or f"(docs/{name})" in PAGES["README.md"].read_text()
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_conformance_table_names_real_tests():
    sources = [*ROOT.glob("tests/api/*.py"), *ROOT.glob("tests/interop/*.py")]
    text = "".join(path.read_text() for path in [*sources, *ROOT.glob("tests/c/*.c")])
    tests = set(re.findall(r"^(?:def test_|TEST\()(\w+)", text, re.M))
    rows = re.findall(r"^\| \d.*", PAGES["conformance.md"].read_text(), re.M)
    cited = [re.findall(r"`(\w+)`", row.split("|")[4]) for row in rows]
    assert len(rows) > 100 and {name for names in cited for name in names} - tests == set()
    assert all(names or row.split("|")[5].strip() for names, row in zip(cited, rows, strict=True))


def test_the_man_page_has_every_option():
    page = sh(f"MANWIDTH=200 man --warnings -l {ROOT}/docs/man/man1/tapscat.1 2>&1")
    assert "warning" not in page
    options = [set(re.findall(r"--[a-z-]+", text)) for text in (page, sh(f"{TAPSCAT} --help"))]
    assert options[0] == options[1]


def test_each_function_has_a_man_page_that_renders():
    functions = sh(f"nm -D --defined-only --format=just-symbols {PREFIX}/lib/libtaps.so").split()
    man = f"MANWIDTH=80 man --warnings -M {PREFIX}/share/man"
    overview = sh(f"{man} 7 taps 2>&1")
    assert "warning" not in overview and "on_readable" in overview and "TAPS_ERROR_DNS" in overview
    for name in functions:
        page = sh(f"{man} 3 {name} 2>&1")
        assert f"{name}(" in page and "warning" not in page and f"{name}(3)" in overview
