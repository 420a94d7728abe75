"""What each payer owes so far in a chunk, at each of its sales. All arrays are `[sales]`.

Comparing all sales with each other is fastest for a few, and sorting them for many.
"""

import jax
import jax.numpy as jnp

_MOST_COMPARED = 1024


def split(costs: jax.Array) -> jax.Array:
    """Two parts along a new last axis, whose separate sums add up to a sum without drift.

    The first lie on a grid so coarse that their float32 sums are exact, and the second are tiny.
    """
    large = 2 * costs.sum()
    coarse = (costs + large) - large
    return jnp.stack([coarse, costs - coarse], axis=-1)


def owed_so_far(payer: jax.Array, turn: jax.Array, cost: jax.Array) -> jax.Array:
    """The payer's costs up to and including each sale, in the order of their turns."""
    parts = split(cost).T
    if len(payer) <= _MOST_COMPARED:
        before = (payer[:, None] == payer) & (turn[:, None] <= turn)
        return jnp.dot(parts, before.astype(cost.dtype), precision="highest").sum(axis=0)
    order = jnp.lexsort((turn, payer))
    opens = jnp.diff(payer[order], prepend=-2) != 0
    first = jax.lax.cummax(jnp.where(opens, jnp.arange(len(order)), 0))
    sums = parts[:, order].cumsum(axis=1)
    own = sums - (sums - parts[:, order])[:, first]
    return jnp.zeros_like(cost).at[order].set(own.sum(axis=0))


def is_last(payer: jax.Array, turn: jax.Array) -> jax.Array:
    """Whether no later sale has the same payer."""
    if len(payer) <= _MOST_COMPARED:
        return ~((payer[:, None] == payer) & (turn[:, None] > turn)).any(axis=0)
    order = jnp.lexsort((turn, payer))
    return jnp.zeros(len(order), bool).at[order].set(jnp.diff(payer[order], append=-2) != 0)
