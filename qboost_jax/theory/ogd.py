"""Projected online gradient descent on the boosts themselves, as the paper's analysis has it."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from qboost_jax.boosts.projections import project_euclidean


def ogd_temperature(horizon: ArrayLike) -> jax.Array:
    """`τ = T^(-1/3)`."""
    return jnp.asarray(horizon, float) ** (-1 / 3)


def ogd_step_size(horizon: ArrayLike, diameter: ArrayLike, tau: ArrayLike) -> jax.Array:
    """`T^(-2/3) (D L)^(2/3)`, with the paper's smoothness `L = 1 / τ`."""
    return (jnp.asarray(diameter) / tau / horizon) ** (2 / 3)


def projected_ogd(
    step_size: ArrayLike, cap: ArrayLike = jnp.inf
) -> optax.GradientTransformationExtraArgs:
    """`z ← Π(z − step_size × gradient)`, with Π the Euclidean projection on the c-competitive set.

    `update(gradient, state, boosts, values=, quality=, c=)` takes `[m, n]` arrays. The set is named
    at each update, because it moves with the values.
    """

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **feasible_set: jax.Array,
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None:
            raise ValueError("projected_ogd needs the current boosts as `params`")
        boosts = jnp.asarray(params)
        moved = boosts - step_size * jnp.asarray(updates)
        return project_euclidean(moved, cap=cap, **feasible_set) - boosts, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
