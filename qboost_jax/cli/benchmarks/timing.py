"""Clocks and memory gauges."""

import importlib.util
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import jax

#: Measurements by name; each name ends with its unit.
Figures: TypeAlias = dict[str, float]

HAS_TORCH = importlib.util.find_spec("torch") is not None


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - started


def timed(action: Callable[[], object], repeats: int = 5) -> tuple[float, float]:
    """The median time once warm, and how much longer the first call took: its compilation."""
    first = seconds(action)
    warm = statistics.median(seconds(action) for _ in range(repeats))
    return warm, max(first - warm, 0)


def peak_gigabytes() -> float:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e9  # Unlike `ru_maxrss`, this is not inherited.
    if sys.platform == "win32":
        return 0.0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
