import os
import subprocess
import sys
import zlib

import pyarrow as pa
import pytest
from helpers import ROOT

from qboost_jax.cli import compile_cache

# The module alone, since the whole package takes seconds to import.
PROGRAM = """
import jax, runpy, sys
runpy.run_path(sys.argv[1])["enable"]()
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
def doubled(x):
    return 2 * x
print(jax.jit(doubled)(21), sum(hits), jax.config.jax_persistent_cache_min_compile_time_secs)
"""


def run(folder, **settings):
    usual = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, compile_cache.__file__], cwd=ROOT, text=True,
        env=usual | {"XDG_CACHE_HOME": str(folder)} | settings, capture_output=True, check=True,
    )  # fmt: skip
    assert "Warning" not in done.stderr
    return [float(word) for word in done.stdout.split()]


def test_a_damaged_entry_is_replaced_in_silence_and_others_stay(tmp_path):
    assert run(tmp_path) == [42, 0, 0]
    (entry,) = (tmp_path / "qboost-jax").iterdir()
    content, other = entry.read_bytes(), entry.with_name("jit_doubled-other-cache")
    other.write_bytes(content)
    entry.write_bytes(content[: len(content) // 2])
    assert run(tmp_path) == [42, 0, 0]
    assert other.exists()
    # JAX's own limit also works on entries that were written without it.
    assert run(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="10000000") == [42, 1, 0]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("JAX_ENABLE_COMPILATION_CACHE", "false"),
        ("JAX_COMPILATION_CACHE_DIR", "{}/theirs"),
        ("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "1"),
    ],
)
def test_the_users_own_settings_stand(name, value, tmp_path):
    assert run(tmp_path, **{name: value.format(tmp_path)}) == [42, 0, 1]
    assert (tmp_path / "qboost-jax").exists() == name.endswith("SECS")


def test_the_entries_used_last_are_kept_up_to_the_limit(tmp_path):
    for name, read, written in (("a", 900, 100), ("b", 200, 200), ("c", 300, 300), ("d", 1, 1)):
        (tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}-cache", (read, written))
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    compile_cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes.txt"]


@pytest.mark.parametrize("pack", [zlib.compress, lambda raw: pa.compress(raw, "zstd", True)])
def test_an_entry_is_judged_however_jax_packed_it(pack, tmp_path):
    whole, entry = pack(os.urandom(300_000)), tmp_path / "entry"
    for content in (whole, whole[:-9], whole[:100_000], b""):
        entry.write_bytes(content)
        assert compile_cache._is_whole(entry) == (content == whole)
