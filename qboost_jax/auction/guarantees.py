"""The paper's link between a boost's competitiveness `c` and its efficiency target η."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from qboost_jax.errors import InputError


def check_eta(eta: ArrayLike) -> None:
    """Refuses a known η outside [0, 1). A traced η cannot be checked."""
    if not isinstance(eta, jax.core.Tracer):
        known = np.asarray(eta)
        if not np.all((known >= 0) & (known < 1)):
            raise InputError(f"eta must be at least 0 and below 1, got {eta}")


def competitive_c(eta: ArrayLike, gamma: ArrayLike) -> jax.Array:
    """`c = max(1 / (1 − η) − min(γ, 1) − 1, 0)` (Proposition 1); NaN for a bad traced η."""
    check_eta(eta)
    eta = jnp.asarray(eta)
    c = jnp.maximum(1 / (1 - eta) - jnp.minimum(gamma, 1) - 1, 0)
    return jnp.where((eta >= 0) & (eta < 1), c, jnp.nan)


def efficiency_bound(c: ArrayLike, gamma: ArrayLike) -> jax.Array:
    """`(c + g) / (c + g + 1)` with `g = min(γ, 1)` (Theorem 1).

    It is no guarantee when a budget binds, or when winners pay more than their value.
    """
    strength = c + jnp.minimum(gamma, 1)
    return strength / (strength + 1)
