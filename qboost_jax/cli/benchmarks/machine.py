"""What decides the step's speed on this machine, measured with loops that do nothing else."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.cli.benchmarks.timing import Figures
from qboost_jax.support import threads
from qboost_jax.support.tuning import SMALL_STEPS, Tuning, tuned_jit

_TURNS = 200
_SMALL, _ACTIVATIONS = 2**15, 32 * 48 * 256  # Floats: well within a core's cache, and a chunk's.


def _passes(size: int, options: Tuning) -> Callable[[], jax.Array]:
    """A loop of cheap passes over three arrays, like those between the network's products."""

    def loop(arrays: tuple) -> tuple:
        return jax.lax.fori_loop(
            0, _TURNS, lambda _, x: (jnp.maximum(x[0] * x[1] + x[2], 0), *x[1:]), arrays
        )

    compiled = tuned_jit(options)(loop)
    arrays = tuple(jnp.full(size, x) for x in (1.0, 0.5, 0.25))
    return lambda: compiled(arrays)[0]


def probes() -> dict[str, Callable[[], object]]:
    """To be timed in turns with the step, and given to `findings`."""
    square = jnp.ones((1024, 1024))
    multiply = jax.jit(jnp.matmul)
    return {
        "product": lambda: multiply(square, square),
        "small": _passes(_SMALL, SMALL_STEPS),
        "large": _passes(_ACTIVATIONS, SMALL_STEPS),
        "shared": _passes(_ACTIVATIONS, {}),
    }


def findings(times: dict[str, np.ndarray]) -> Figures:
    product, small, large, shared = (times[k] for k in ("product", "small", "large", "shared"))
    figures = {
        "cores": float(threads.cores()),
        "matrix multiply, GFLOP/s": 2 * 1024**3 / np.median(product) / 1e9,
        "a pass over a chunk's activations, µs": 1e6 * np.median(large) / _TURNS,
        "that pass / the same within the cache": np.median(large / small) * _SMALL / _ACTIVATIONS,
        "that pass shared among threads / on one": np.median(shared / large),
    }
    size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size")
    with contextlib.suppress(OSError, ValueError):
        figures["L2 cache, KB"] = float(size.read_text().strip().removesuffix("K"))
    return {f"machine: {name}": float(x) for name, x in figures.items()}


@contextlib.contextmanager
def watching_the_host() -> Iterator[Figures]:
    """Afterwards, on Linux, has the share of working time that the host gave to other machines."""

    def ticks() -> np.ndarray:
        user, nice, system, _, _, _, _, stolen = Path("/proc/stat").read_text().split()[1:9]
        return np.array([int(user) + int(nice) + int(system), int(stolen)])

    figures: Figures = {}
    before = ticks() if Path("/proc/stat").exists() else None
    yield figures
    if before is not None and (spent := ticks() - before).any():
        figures["machine: time taken by the host, %"] = float(100 * spent[1] / spent.sum())
