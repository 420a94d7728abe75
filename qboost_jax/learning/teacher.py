"""Hindsight multipliers for the rest of a training day, as seen from each of its ticks."""

import jax
import jax.numpy as jnp

from qboost_jax.auction.clearing import Auction
from qboost_jax.auction.welfare import soft_exposure
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.sample import Sample

_DRAWS = 768
_ITERATIONS = 14
_TAU = 0.03  # Of an impression's mean top worth; smooths the sample's allocation.


def balance(
    values: jax.Array,
    quality: jax.Array,
    allowance: jax.Array,
    start: jax.Array,
    auction: Auction,
    iterations: int = _ITERATIONS,
) -> jax.Array:
    """The μ ∈ [0, 1] at which each advertiser wins its `allowance` of the given impressions.

    Value won grows roughly as the eighth power of worth `μ v + q`, so moving worth by a tenth of
    the log error is a damped Newton step on the smoothed dual.
    """
    tau = _TAU * (values + quality).max(axis=0).mean() + TINY
    quality_share = jnp.clip(quality.sum(axis=1) / (values.sum(axis=1) + TINY) / 2, 0.1, 10)
    present = (values != 0) | (quality != 0)

    def improve(_: jax.Array, mu: jax.Array) -> jax.Array:
        exposure = soft_exposure(mu[:, None] * values + quality, present, tau, auction)
        won = (exposure * values).sum(axis=1)
        error = jnp.clip(jnp.log((allowance + TINY) / (won + TINY)), -1.5, 1.5)
        return jnp.clip(mu + 0.1 * (mu + quality_share) * error, 0, 1)

    return jnp.where(allowance > 0, jax.lax.fori_loop(0, iterations, improve, start), 0)


def rest_of_day_multipliers(
    samples: Sample,
    impressions: jax.Array,
    headroom: jax.Array,
    start: jax.Array,
    auction: Auction,
    key: jax.Array,
) -> jax.Array:
    """For each tick, the optimal μ for the ticks from there on, given the headroom left then.

    The whole day's μ would not do: it cannot teach a policy to make up for its own mistakes.

    Args:
      samples: `[ticks, advertisers, size]` each tick's first impressions.
      impressions: `[ticks]` how many each tick really had.
      headroom, start: `[ticks, advertisers]` as each tick opened, and a first guess.
    """
    size = samples.values.shape[-1]
    ends = jnp.cumsum(impressions)
    values, quality = samples.values.swapaxes(1, 2), samples.quality.swapaxes(1, 2)

    def from_tick(row: tuple[jax.Array, ...]) -> jax.Array:
        begin, room, guess, shift = row
        left = ends[-1] - begin
        # Evenly spaced impressions of the rest of the day, wrapped into their tick's sample.
        spot = begin + (jnp.arange(_DRAWS) + shift) * (left / _DRAWS)
        tick = jnp.minimum((spot[:, None] >= ends).sum(axis=1), len(ends) - 1)
        kept = jnp.clip(impressions[tick], 1, size).astype(jnp.int32)
        column = (jnp.arange(_DRAWS) + (shift * size).astype(jnp.int32)) % kept
        allowance = room * (_DRAWS / jnp.maximum(left, 1))
        return balance(values[tick, column].T, quality[tick, column].T, allowance, guess, auction)

    shifts = jax.random.uniform(key, ends.shape)
    return jax.lax.map(from_tick, (ends - impressions, headroom, start, shifts))
