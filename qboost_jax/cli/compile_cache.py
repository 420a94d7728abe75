"""Keeps compiled programs between commands, in a folder of bounded size that mends itself.

JAX does the storing. It never replaces an entry that it cannot read, and its own limit on size
reads the whole folder at every write and stops all writing once one entry lacks its date.
"""

import contextlib
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 256 * 2**20
_UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)'"
_ZSTD = b"\x28\xb5\x2f\xfd"
_JAX_LEAST_SECONDS = 1.0  # Its default, which leaves most of our programs out.


def enable() -> None:
    """Turns the cache on. One that the user has placed or turned off is left to JAX."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"]:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qboost-jax")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if settings["jax_compilation_cache_max_size"] == -1:
            trim(folder, MOST_BYTES)
        else:
            for entry in folder.glob("*-cache"):
                _date_of(entry).touch()
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    least = "jax_persistent_cache_min_compile_time_secs"
    if settings[least] == _JAX_LEAST_SECONDS and least.upper() not in os.environ:
        jax.config.update(least, 0)
    _mend_on_warning(folder)


def _date_of(entry: Path) -> Path:
    """The file beside an entry that JAX's own limit needs. An empty one counts as oldest."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def _remove(entry: Path) -> None:
    for path in (entry, _date_of(entry)):
        path.unlink(missing_ok=True)


def trim(folder: Path, most_bytes: int) -> None:
    """Keeps the entries that were used last, up to `most_bytes`."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another command may be trimming too.
            facts = entry.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            _remove(entry)


def _is_whole(entry: Path) -> bool:
    """JAX packs with zstd where Python has it, as 3.14 does, and otherwise with zlib."""
    import pyarrow as pa

    try:
        if (content := entry.read_bytes()).startswith(_ZSTD):
            pa.input_stream(pa.py_buffer(content), "zstd").read()
        else:
            zlib.decompress(content)
    except (OSError, zlib.error):
        return False
    return True


def _mend_on_warning(folder: Path) -> None:
    """JAX warns before it compiles again, and then stores the result if the entry is gone."""
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:  # noqa: ANN401
        if found := re.match(_UNREADABLE, str(message)):
            # The warning names the function, and not which of its entries failed.
            alike = [x for x in folder.glob("*-cache") if x.name.startswith(f"{found[1]}-")]
            with contextlib.suppress(OSError):
                for entry in [x for x in alike if not _is_whole(x)] or alike:
                    _remove(entry)
                return
        show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = mend
