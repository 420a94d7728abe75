"""An adaptation of BSP-AM (Golrezaei et al., KDD 2021) to additive boosts.

Advertiser `i` gets `z = β_i (v + q)`. After each tick the `β_i` are refitted one at a time, each
to the value on a grid that would have earned the most second-price revenue from that tick's
bids. So this method reads past bids. With candidate lists, only the advertisers that bid most often
in those impressions get a boost.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import add_rows, ids_of, of_rows
from qboost_jax.auction.clearing import of_winner, rank
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, Offer, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.sample import Sample, empty_sample, record
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Tree

_SAMPLE_SIZE, _PART = 1024, 256
_PASSES = 2
_MOST_FITTED = 64  # With candidate lists.
_GRID = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3, 1.7, 2.2, 3.0)


class BspState(NamedTuple):
    multipliers: jax.Array  # [advertisers]
    sample: Sample


def revenue_by_multiplier(
    sample: Sample, multipliers: jax.Array, advertiser: jax.Array, candidates: jax.Array
) -> jax.Array:
    """The sample's revenue for each candidate multiplier of one advertiser, the rest fixed."""
    worth = sample.values + sample.quality
    bonus = sample.quality + of_rows(multipliers, sample.advertisers) * worth
    is_own = ids_of(sample.advertisers, len(worth)) == advertiser
    others = sample.active & ~is_own

    def its(array: jax.Array) -> jax.Array:
        if sample.advertisers is None:
            return array[advertiser]
        return jnp.where(is_own & sample.active, array, 0).sum(axis=0).astype(array.dtype)

    leaders, (best, second) = rank(jnp.where(others, sample.bids + bonus, -jnp.inf), 2)
    own_bonus = its(sample.quality) + candidates[:, None] * its(worth)
    own = jnp.where(its(sample.active), its(sample.bids) + own_bonus, -jnp.inf)
    rivals_price = jnp.maximum(own, second) - of_winner(bonus, leaders[:1])
    return jnp.maximum(jnp.where(own > best, best - own_bonus, rivals_price), 0).sum(axis=1)


def fit_multipliers(sample: Sample, start: jax.Array, grid: jax.Array) -> jax.Array:
    """Coordinate ascent on revenue. A tie goes to the smaller multiplier."""
    # A short tick leaves the end of the sample empty, so only the parts in use are read.
    rows, size = sample.values.shape
    count = size // math.gcd(size, _PART)
    parts = jax.tree.map(lambda x: x.reshape(rows, count, -1).swapaxes(0, 1), sample)
    used = jnp.where(parts.active.any(axis=(1, 2)), jnp.arange(count) + 1, 0).max()
    fitted = jnp.arange(len(start))
    if sample.advertisers is not None and len(start) > _MOST_FITTED:
        counts = add_rows(jnp.zeros_like(start), sample.active * 1.0, sample.advertisers)
        fitted = jnp.sort(jax.lax.top_k(counts, _MOST_FITTED)[1])
        start = jnp.zeros_like(start).at[fitted].set(start[fitted])

    def refit(turn: jax.Array, multipliers: jax.Array) -> jax.Array:
        advertiser = fitted[turn % len(fitted)]

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            part = pytrees.take(parts, k)
            return total + revenue_by_multiplier(part, multipliers, advertiser, grid)

        revenue = jax.lax.fori_loop(0, used, add, jnp.zeros_like(grid))
        return multipliers.at[advertiser].set(grid[revenue.argmax()])

    return jax.lax.fori_loop(0, _PASSES * len(fitted), refit, start)


def _init(params: Tree, context: Context) -> BspState:
    zeros = jnp.zeros_like(context.budgets)
    return BspState(zeros, empty_sample(context, _SAMPLE_SIZE))


@takes_candidates
def _step(params: Tree, state: BspState, context: Context, lots: Lots) -> Offer:
    return Offer(lots.of(state.multipliers) * (lots.values + lots.quality))


@takes_candidates
def _observe(params: Tree, state: BspState, context: Context, cleared: Cleared) -> BspState:
    return state._replace(sample=record(state.sample, cleared))


def _end_tick(params: Tree, state: BspState, context: Context) -> BspState:
    # The grid is in units that make `β (v + q)` as large as the tick's bids and qualities.
    sample = state.sample
    scores, worth = (
        jnp.where(sample.active, x + sample.quality, 0).sum() for x in (sample.bids, sample.values)
    )
    grid = jnp.asarray(_GRID, jnp.float32) * scores / jnp.maximum(worth, TINY)
    multipliers = fit_multipliers(sample, state.multipliers, grid)
    return BspState(multipliers, jax.tree.map(jnp.zeros_like, sample))


def bsp_am() -> BoostMethod:
    """Fits on up to 1,024 impressions of the previous tick; no boost in the first tick."""
    return BoostMethod(_init, _step, observe=_observe, end_tick=_end_tick)
