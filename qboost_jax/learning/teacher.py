"""Hindsight multipliers for the rest of a training day, as seen from each of its ticks."""

import jax
import jax.numpy as jnp

from qboost_jax.auction.balance import balance
from qboost_jax.auction.formats import Auction
from qboost_jax.boosts.sample import Sample

_DRAWS = 768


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
    tops = (samples.values + samples.quality).max(axis=1)

    def from_tick(row: tuple[jax.Array, ...]) -> jax.Array:
        begin, room, guess, shift = row
        left = ends[-1] - begin
        # Evenly spaced impressions of the rest of the day, wrapped into their tick's sample.
        spot = begin + (jnp.arange(_DRAWS) + shift) * (left / _DRAWS)
        tick = jnp.minimum((spot[:, None] >= ends).sum(axis=1), len(ends) - 1)
        kept = jnp.clip(impressions[tick], 1, size).astype(jnp.int32)
        column = (jnp.arange(_DRAWS) + (shift * size).astype(jnp.int32)) % kept
        allowance = room * (_DRAWS / jnp.maximum(left, 1))
        own = auction.selling(None if samples.slots is None else samples.slots[tick, 0, column])
        drawn = values[tick, column].T, quality[tick, column].T
        return balance(*drawn, allowance, guess, own, tops=tops[tick, column])

    shifts = jax.random.uniform(key, ends.shape)
    return jax.lax.map(from_tick, (ends - impressions, headroom, start, shifts))
