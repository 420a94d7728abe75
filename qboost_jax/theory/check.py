"""What every checker takes and returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

#: Relative slack that float32 rounding may use up.
TOLERANCE = 1e-4


class Check(NamedTuple):
    """A statement tried on one instance.

    Attributes:
      bound, measured: the two sides of the inequality.
      slack: by how much it holds; negative if it is violated.
      assumptions_held: those that the paper states.
      conditions_held: those under which docs/theory.md proves it.
    """

    bound: jax.Array
    measured: jax.Array
    slack: jax.Array
    assumptions_held: jax.Array
    conditions_held: jax.Array

    @property
    def holds(self) -> jax.Array:
        return self.slack >= -TOLERANCE * (1 + jnp.abs(self.bound))


class Instance(NamedTuple):
    """Auctions with their bids and boosts fixed: `[m, n]` arrays, and `budgets [n]`."""

    values: jax.Array
    quality: jax.Array
    bids: jax.Array
    boosts: jax.Array
    budgets: jax.Array


def at_least(measured: ArrayLike, bound: ArrayLike, assumed: jax.Array, proved: jax.Array) -> Check:
    measured, bound = jnp.asarray(measured), jnp.asarray(bound)
    return Check(bound, measured, measured - bound, assumed, assumed & proved)


def at_most(measured: ArrayLike, bound: ArrayLike, assumed: jax.Array, proved: jax.Array) -> Check:
    check = at_least(measured, bound, assumed, proved)
    return check._replace(slack=-check.slack)


def _pairs(array: jax.Array) -> jax.Array:
    return array[..., :, None] - array[..., None, :]


def is_competitive(boosts: jax.Array, worth: jax.Array, c: ArrayLike) -> jax.Array:
    """Whether `z_i − z_k ≥ c (r_i − r_k)` wherever `r_i > r_k`."""
    rounding = 2e-6 * (jnp.abs(boosts) + c * jnp.abs(worth)).max()
    return jnp.all((_pairs(worth) <= 0) | (_pairs(boosts) >= c * _pairs(worth) - rounding))


def competitiveness(boosts: jax.Array, worth: jax.Array) -> jax.Array:
    """The largest `c` for which the boosts are c-competitive."""
    rising = _pairs(worth) > 0
    return jnp.where(rising, _pairs(boosts) / jnp.where(rising, _pairs(worth), 1), jnp.inf).min()


def scores_follow_worth(scores: jax.Array, worth: jax.Array) -> jax.Array:
    """Whether the advertiser worth the most leads everyone by as much in score as in worth.

    Truthful bids and any c-competitive boost give this.
    """
    top = jnp.argmax(jnp.broadcast_to(worth, scores.shape), axis=-1, keepdims=True)
    lead = jnp.take_along_axis(scores, top, axis=-1) - scores
    rounding = 1e-6 * jnp.abs(scores).max()
    return jnp.all(lead >= worth.max(axis=-1, keepdims=True) - worth - rounding)
