"""The simulator works in float32, also where the user has turned JAX's float64 on.

Its sums, random bits and stored weights are made for 32 bits, so a run is the same either way.
It also broadcasts and mixes types as NumPy does, where the user's own code has forbidden that.
The pure functions are only `broadcasting`, and keep the precision that they are given.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

F = TypeVar("F", bound=Callable)

NUMPY_RULES = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
USUAL = {"enable_x64": False, **NUMPY_RULES}
_NARROWER = {np.dtype(f"{kind}64"): np.dtype(f"{kind}32") for kind in ("float", "int", "uint")}


@contextlib.contextmanager
def under(settings: Mapping[str, object]) -> Iterator[None]:
    """Sets JAX's options of those names, in this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if getattr(jax.config, f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


#: Decorates a function, which then runs under `NUMPY_RULES`.
broadcasting = under(NUMPY_RULES)


def _narrowed(leaf: object) -> object:
    """JAX narrows NumPy's arrays and Python's numbers itself, but not its own arrays."""
    if isinstance(leaf, jax.Array) and leaf.dtype in _NARROWER:
        return leaf.astype(_NARROWER[leaf.dtype])
    return leaf


def in_float32(function: F) -> F:
    """Calls `function` under `USUAL` in this thread, and with its arrays cut to 32 bits."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:  # noqa: ANN401
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            given, named = jax.tree.map(_narrowed, (given, named))
        with under(USUAL):
            return function(*given, **named)

    return call  # type: ignore[return-value]
