"""Options for XLA's CPU backend, for the loops that its defaults do not suit."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import jax

from qboost_jax.support.precision import in_float32

R = TypeVar("R")
Tuning: TypeAlias = Mapping[str, str | int]

#: For a loop of short steps. Sharing each among threads gains little, and holds up the other days
#: that are being played. Wide vectors suit its long rows.
ONE_THREAD: Tuning = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
#: For a loop of small look-ups into long arrays. XLA goes by the arrays' length, and would share
#: each step among threads, which takes longer than the step.
SMALL_STEPS: Tuning = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter"}
#: For a loop that runs a network for its result and again for its gradient. XLA would move each
#: run's constants out of the loop, and then not see what the two have in common.
EXACT_GRADIENTS: Tuning = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _is_known(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except (ValueError, RuntimeError):
        return False
    return True


def applicable(tuning: Tuning) -> tuple[tuple[str, str | int], ...]:
    """Its items, on a CPU, but for options that this release of XLA no longer has."""
    return tuple(item for item in tuning.items() if _is_known(*item)) if on_cpu() else ()


def tuned_jit(
    tuning: Tuning, static_argnames: str | None = None
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """`jax.jit` in float32, with what is `applicable`.

    That is found at the first call, so that importing starts no backend.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @functools.cache
        def compiled() -> Callable[..., R]:
            options = dict(applicable(tuning)) or None
            return in_float32(
                jax.jit(function, static_argnames=static_argnames, compiler_options=options)
            )

        return functools.wraps(function)(lambda *given, **named: compiled()(*given, **named))

    return decorate


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
