"""The simulator works in float32, also where the user has turned JAX's float64 on.

Its sums, random bits and stored weights are made for 32 bits, so a run is the same either way.
The pure functions are not compiled through here, and keep the precision that they are given.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

F = TypeVar("F", bound=Callable)

_NARROWER = {np.dtype(f"{kind}64"): np.dtype(f"{kind}32") for kind in ("float", "int", "uint")}


def _narrowed(leaf: object) -> object:
    """JAX narrows NumPy's arrays and Python's numbers itself, but not its own arrays."""
    if isinstance(leaf, jax.Array) and leaf.dtype in _NARROWER:
        return leaf.astype(_NARROWER[leaf.dtype])
    return leaf


def in_float32(function: F) -> F:
    """Calls `function` with float64 off in this thread, and with its arrays cut to 32 bits."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:  # noqa: ANN401
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return function(*given, **named)
        given, named = jax.tree.map(_narrowed, (given, named))
        with jax.enable_x64(False):
            return function(*given, **named)

    return call  # type: ignore[return-value]
