"""Where scripts/test puts things."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
PREFIX = BUILD / "prefix"
EXAMPLES = BUILD / "examples"
TAPSCAT = PREFIX / "bin/tapscat"
