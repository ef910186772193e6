"""Where scripts/test puts things."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
PREFIX = BUILD / "prefix"
EXAMPLES = BUILD / "examples"
QUINN = ROOT / "target/peers/release/quinn-peer"
TAPSCAT = PREFIX / "bin/tapscat"
SHARED_MEMORY = EXAMPLES / "libshared_memory.so"
IN_PROCESS = QUINN.with_name("libin_process.so")
MOCK_PATHS = BUILD / "c-tests/libmock_paths.so"
SCION = ROOT / "target/scion/debug/libtaps_scion.so"
SCION_SIMULATOR = SCION.with_name("scion-simulator")
