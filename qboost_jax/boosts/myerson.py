"""The paper's Myerson baseline: each boost is the ironed virtual value of `r = v + q`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, Offer
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.projections import isotonic
from qboost_jax.pytrees import Tree

_BINS = 64
_RANGE = 6.0  # The histogram covers this many times the mean `r` of the day's first traffic.


class MyersonState(NamedTuple):
    width: jax.Array  # [] of a bin
    counts: jax.Array  # [advertisers, bins] of `r` so far
    virtual: jax.Array  # [advertisers, bins] in bin widths, from earlier ticks only


def ironed_virtual_values(counts: jax.Array) -> jax.Array:
    """`r − (1 − F(r)) / f(r)` at each bin's centre, in bin widths, made non-decreasing.

    Ironing is an isotonic regression weighted by probability. Above the data it gives `r`.
    """
    centres = jnp.arange(len(counts)) + 0.5
    mass = counts / jnp.maximum(counts.sum(), 1)
    above = jnp.cumsum(mass[::-1])[::-1] - mass / 2
    weights = mass + 1e-6
    return isotonic(weights * centres - above, weights)


def _init(params: Tree, context: Context) -> MyersonState:
    zeros = jnp.zeros((len(context.budgets), _BINS), jnp.float32)
    return MyersonState(jnp.float32(0), zeros, zeros)


def _begin_tick(params: Tree, state: MyersonState, context: Context) -> MyersonState:
    first_width = _RANGE / _BINS * context.worth_scale
    virtual = jax.vmap(ironed_virtual_values)(state.counts)
    seen = state.counts.sum(axis=1, keepdims=True) > 0
    width = jnp.where(seen.any(), state.width, first_width)
    return MyersonState(width, state.counts, jnp.where(seen, virtual, 0))


def _in_bins(state: MyersonState, lots: Lots) -> jax.Array:
    return (lots.values + lots.quality) / jnp.maximum(state.width, TINY)


def _step(params: Tree, state: MyersonState, context: Context, lots: Lots) -> Offer:
    place = _in_bins(state, lots) - 0.5
    left = jnp.clip(place, 0, _BINS - 2).astype(jnp.int32)
    low, high = (jnp.take_along_axis(state.virtual, left + k, axis=1) for k in (0, 1))
    virtual = jnp.minimum(low + (place - left) * (high - low), place + 0.5)
    return Offer(state.width * jnp.maximum(virtual, 0))


def _observe(params: Tree, state: MyersonState, context: Context, cleared: Cleared) -> MyersonState:
    bins = jnp.clip(_in_bins(state, cleared.lots), 0, _BINS - 1).astype(jnp.int32)
    rows = jnp.arange(len(bins))[:, None]
    return state._replace(counts=state.counts.at[rows, bins].add(cleared.lots.present))


def myerson() -> BoostMethod:
    """Estimates each advertiser's distribution of `r` on today's earlier ticks. Reads no bid."""
    return BoostMethod(_init, _step, begin_tick=_begin_tick, observe=_observe)
