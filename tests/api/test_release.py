"""The packages, and other projects that use them."""

import shutil
import sys

import pytest

from support import BUILD, PREFIX, ROOT
from support.network import sh

CONSUMER = ROOT / "tests/consumer"
pytestmark = pytest.mark.xdist_group("build")


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    plugin = ROOT / "target/scion/debug/libtaps_scion.so"
    sh(f"cd {BUILD}/library; cpack -B {folder} -D CPACK_TAPS_SCION_LIBRARY={plugin}")
    return folder


@pytest.fixture(params=["deb", "tarball"])
def unpacked(request, packages, tmp_path):
    """The prefix, and what pkg-config needs to know."""
    if request.param == "deb":
        sh(f"for deb in {packages}/*.deb; do dpkg-deb --extract $deb {tmp_path}/root; done")
        return tmp_path / "root/usr", f"--define-variable=prefix={tmp_path}/root/usr"
    sh(f"mkdir {tmp_path}/moved; tar xf {packages}/libtaps-*.tar.gz -C {tmp_path}/moved --strip 1")
    return tmp_path / "moved", ""


def test_a_project_builds_against_a_package_and_its_own_openssl(unpacked, leaf, tmp_path):
    prefix, options = unpacked
    libdir = next(prefix.glob("lib/**/libtaps.so")).parent
    found = f"PKG_CONFIG_PATH={libdir}/pkgconfig pkg-config {options} --cflags --libs"
    assert str(prefix) in sh(f"{found} taps")
    sh(f"""cd {tmp_path}; cmake {CONSUMER} -B cmake -DCMAKE_PREFIX_PATH={prefix}; cmake --build cmake
        c++ {CONSUMER}/consumer.cpp $({found} taps openssl) -Wl,-rpath,{libdir} -o plain
        cc {ROOT}/tests/programs/neat_sender.c $({found} taps-neat) -Wl,-rpath,{libdir} -o neat""")
    for program in ("cmake/consumer", "plain"):
        assert f"=> {prefix}/" in sh(f"ldd {tmp_path}/{program}")
        for transport in ("QUIC", "TCP", "UDP"):
            output = sh(f"{tmp_path}/{program} {leaf.both} '{{transport: \"{transport}\"}}'")
            assert output == f"hello over {transport}\n"
    tapscat = f"LD_LIBRARY_PATH={libdir if options else ''} {prefix}/bin/tapscat"
    assert not options or "QUIC/SCION" in sh(f"{tapscat} --plugin scion --transports")
    assert sh(f"{tapscat} --version").startswith("tapscat")
    notices = (prefix / "share/doc/libtaps/THIRD-PARTY-LICENSES").read_text()
    assert all(name in notices for name in ("==== quiche", "==== rustls", "Cloudflare", "c-ares"))
    assert (prefix / "share/doc/libtaps/c-examples/send.py").exists()
    assert "tapscat" in sh(f"man -M {prefix}/share/man tapscat")


def test_the_debs_name_what_they_need_and_their_prefix(packages):
    def field(package, name):
        return sh(f"dpkg-deb --field {packages}/{package}_*.deb {name}")

    names = [deb.name.split("_")[0] for deb in packages.glob("*.deb")]
    assert len(names) == 10 and "libc6" in field("libtaps0", "Depends")
    needing = {name for name in names if "libuv" in field(name, "Depends")}
    assert needing == {"libtaps-neat0", "libtaps-neat-dev"}
    assert "libtaps0" in field("tapscat", "Depends") and "ssl" not in field("libtaps0", "Depends")
    sh(f"cd {packages}; dpkg-deb --raw-extract libtaps0_*.deb runtime")
    size = sum(path.lstat().st_size for path in packages.glob("runtime/usr/**/*") if path.is_file())
    assert 0 <= int(field("libtaps0", "Installed-Size")) - size // 1024 < 50
    assert "ldconfig" in (packages / "runtime/DEBIAN/triggers").read_text()
    contents = f"dpkg-deb --fsys-tarfile {packages}/libtaps-dev_*.deb"
    assert "prefix=/usr\n" in sh(f"{contents} | tar xO --wildcards './usr/lib/*/pkgconfig/taps.pc'")


@pytest.mark.timeout(600)
def test_lintian_finds_no_error(packages):
    sh(f"lintian --allow-root --fail-on error {packages}/*.deb >&2")


@pytest.mark.timeout(1200)
def test_a_project_fetches_it_and_builds_without_boringssl(leaf):
    origin, build = BUILD / "fetched/origin", BUILD / "fetched/build"
    for folder in (origin, build):
        shutil.rmtree(folder, ignore_errors=True)
    origin.mkdir(parents=True)
    sources = (
        "Cargo.* build.rs CMakeLists.txt LICENSE README.md c-examples cmake docs include src tools"
    )
    sources += " rust-examples"
    sh(f"""cd {ROOT}; cp -r {sources} {origin}; cd {origin}; git init -q -b main; git add .
        git -c user.name=test -c user.email=test@example.test commit -qm copy""")
    options = f"-DTAPS_GIT_URL=file://{origin} -DTAPS_BORINGSSL=OFF"
    sh(f"""export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off
        export CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16
        cmake {CONSUMER} -B {build} {options} -DTAPS_CARGO_TARGET_DIR={ROOT}/target/fetched
        cmake --build {build}""")
    assert not list((ROOT / "target/fetched/release/build").glob("boring*"))
    for properties, words in {
        "": "hello over TCP",
        "transport: 'QUIC'": "QUIC is not available on this host: libtaps was built without it",
        "transport: 'UDP'": "UDP needs DTLS, which this build lacks",
    }.items():
        assert words in sh(f'{build}/consumer {leaf.both} "{{{properties}}}"')


def test_python_uses_it_through_ctypes(ctx, spawn):
    command = [sys.executable, ROOT / "c-examples/send.py", "127.0.0.1", 7000, "hello"]
    environment = {"LD_LIBRARY_PATH": str(PREFIX / "lib")}
    assert b"connection refused" in spawn(*command, env=environment).communicate()[1]
    listener = ctx.flow().listen(7000)
    sender = spawn(*command, env=environment)
    assert (listener.next_accepted().ended().data, sender.wait()) == (b"hello", 0)
