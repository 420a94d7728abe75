"""Keeps a long-lived process from running out of room for compiled programs.

Each takes several memory maps, and a training about 7,000. Linux usually allows a process 65,530,
past which the compiler aborts it.
"""

import gc
from pathlib import Path

import jax

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room() -> None:
    """Forgets every compiled program, if over half of the maps are taken."""
    try:
        taken, most = _MAPS.read_bytes().count(b"\n"), int(_MOST_MAPS.read_text())
    except OSError:  # Not Linux.
        return
    if 2 * taken > most:
        jax.clear_caches()
        gc.collect()
