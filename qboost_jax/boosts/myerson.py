"""The paper's Myerson baseline: each boost is the ironed virtual value of `r = v + q`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import ids_of
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, Offer, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.support.pytrees import Tree

_BINS = 64
_FLOOR = 1e-6  # Added to each bin's probability.
_GROUP = 512  # Advertisers that are ironed side by side.
_RANGE = 6.0  # The histogram covers this many times the mean `r` of the day's first traffic.


class MyersonState(NamedTuple):
    width: jax.Array  # [] of a bin
    counts: jax.Array  # [advertisers, bins] of `r` so far
    virtual: jax.Array  # [advertisers, bins] in bin widths, from earlier ticks only


def ironed_virtual_values(counts: jax.Array) -> jax.Array:
    """`r − (1 − F(r)) / f(r)` at the centres of `[..., bins]`, in bin widths, made non-decreasing.

    Ironing is an isotonic regression weighted by probability, here found from slopes of the
    revenue curve. Above the data it gives `r`.
    """

    def some(counts: jax.Array) -> jax.Array:
        edges = jnp.arange(_BINS, dtype=jnp.float32)[:, None]
        above = jax.lax.scan(lambda x, c: (x + c,) * 2, 0 * counts[0], counts, reverse=True)[1]
        floor = _FLOOR * jnp.maximum(above[0], 1)

        def down_to(carry: tuple, end: jax.Array) -> tuple[tuple, jax.Array]:
            """`least` is the lowest mean from each edge to any edge from `end` on."""
            least, beyond = carry  # Carried, since a slice here would stop the rest vectorising.
            added = floor * (end - edges)
            gained = edges * above - end * beyond + added * (end + edges) / 2
            least = jnp.where(
                edges < end, jnp.minimum(least, gained / (above - beyond + added)), -jnp.inf
            )
            return (least, above[end - 1]), functools.reduce(jnp.maximum, least)

        start = jnp.full_like(above, jnp.inf), jnp.zeros_like(floor)
        return jax.lax.scan(down_to, start, jnp.arange(1, _BINS + 1), reverse=True)[1]

    rows = jnp.asarray(counts, jnp.float32).reshape(-1, _BINS)
    group = min(len(rows), _GROUP)
    padded = jnp.pad(rows, ((0, -len(rows) % group), (0, 0))).reshape(-1, group, _BINS)
    ironed = jax.lax.map(some, padded.swapaxes(1, 2)).swapaxes(1, 2)
    return ironed.reshape(-1, _BINS)[: len(rows)].reshape(counts.shape)


def _init(params: Tree, context: Context) -> MyersonState:
    zeros = jnp.zeros((len(context.budgets), _BINS), jnp.float32)
    return MyersonState(jnp.float32(0), zeros, zeros)


def _begin_tick(params: Tree, state: MyersonState, context: Context) -> MyersonState:
    first_width = _RANGE / _BINS * context.worth_scale
    virtual = ironed_virtual_values(state.counts)
    seen = state.counts.sum(axis=1, keepdims=True) > 0
    width = jnp.where(seen.any(), state.width, first_width)
    return MyersonState(width, state.counts, jnp.where(seen, virtual, 0))


def _in_bins(state: MyersonState, lots: Lots) -> jax.Array:
    return (lots.values + lots.quality) / jnp.maximum(state.width, TINY)


@takes_candidates
def _step(params: Tree, state: MyersonState, context: Context, lots: Lots) -> Offer:
    place = _in_bins(state, lots) - 0.5
    left = jnp.clip(place, 0, _BINS - 2).astype(jnp.int32)
    low, high = (state.virtual[ids_of(lots.advertisers, len(left)), left + k] for k in (0, 1))
    virtual = jnp.minimum(low + (place - left) * (high - low), place + 0.5)
    return Offer(state.width * jnp.maximum(virtual, 0))


@takes_candidates
def _observe(params: Tree, state: MyersonState, context: Context, cleared: Cleared) -> MyersonState:
    bins = jnp.clip(_in_bins(state, cleared.lots), 0, _BINS - 1).astype(jnp.int32)
    rows = ids_of(cleared.lots.advertisers, len(bins))
    return state._replace(counts=state.counts.at[rows, bins].add(cleared.lots.present))


def myerson() -> BoostMethod:
    """Estimates each advertiser's distribution of `r` on today's earlier ticks. Reads no bid."""
    return BoostMethod(_init, _step, begin_tick=_begin_tick, observe=_observe)
