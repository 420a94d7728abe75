"""What each advertiser has been offered and has won today, and what that says of the rest.

The traffic that a tick opens with is taken for the last tick's, which is what a server knows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.context import TINY, Context
from qboost_jax.boosts.dual import traffic_gone

#: The sums cover three spans: the day so far, its last twelfth or so, and the last tick.
DAY, RECENT, LAST = range(3)
_RECENT_SHARE = 1 / 12
_PRIOR_LISTINGS = 0.05  # Of an average advertiser, added to each one's own.
_WINNERS_EXPONENT = 0.7  # Wins differ less in value than candidates do.


class Track(NamedTuple):
    """Sums by span. A span fades, and has no sharp start."""

    impressions: jax.Array  # [spans, 1]
    offered: jax.Array  # [spans, n] value
    counted: jax.Array  # [spans, n] the same, times the μ of its tick
    won: jax.Array  # [spans, n]
    spent: jax.Array  # [spans, n] money
    priced: jax.Array  # [spans, n] what was won, at the price of its tick
    quality: jax.Array  # [n] offered today; in the first tick, its forecast

    def rate(self, sums: jax.Array) -> jax.Array:
        """For each impression."""
        return sums / jnp.maximum(self.impressions, 1)

    @property
    def winning_value(self) -> jax.Array:
        """Of an average impression today; 0 before any."""
        return self.rate(self.won)[DAY].sum()

    @property
    def listings(self) -> jax.Array:
        """`[n]` each advertiser's share of all candidacies; zeros in a market without quality.

        A policy is not told it. The quality on offer stands in, as it varies far less than value.
        """
        quality = jnp.maximum(self.quality, 0)
        return quality / (quality.sum() + TINY)

    @property
    def relative_value(self) -> jax.Array:
        """`[n]` an advertiser's mean value where it is a candidate, over that of all candidates."""
        value, listings = self.offered[DAY], self.listings
        prior = _PRIOR_LISTINGS / jnp.maximum(self.impressions[DAY], 1)
        own = value / (value.sum() + TINY) + prior
        return jnp.where(listings.any(), own / (listings + prior), 1)

    @property
    def overpaid(self) -> jax.Array:
        """`[n]` money an impression, of late, that floors and rivals added to the prices."""
        return self.rate(jnp.maximum(self.spent - self.priced, 0))[RECENT]

    def first_guess(self, context: Context) -> jax.Array:
        """`[n]` value offered for each impression, before a tick has shown it."""
        listings, values = self.listings, context.mean_values
        return jnp.where(listings.any(), listings * values.sum(), values)

    @property
    def lump(self) -> jax.Array:
        """`[n]` about the value of one impression that an advertiser wins."""
        return self.winning_value * self.relative_value**_WINNERS_EXPONENT


def start_track(context: Context) -> Track:
    zeros = jnp.zeros((3, len(context.budgets)), jnp.float32)
    return Track._make([jnp.zeros((3, 1), jnp.float32), *[zeros] * 5, zeros[0]])


def follow(track: Track, multipliers: jax.Array, prices: jax.Array, context: Context) -> Track:
    """With the tick that has just ended, which had those `multipliers` and `prices`."""
    fading = jnp.exp(-1 / (_RECENT_SHARE * context.ticks))
    kept = jnp.stack([jnp.ones_like(fading), fading, jnp.zeros_like(fading)])[:, None]
    impressions = jnp.where(context.tick > 0, context.impressions, 0)
    offered = impressions * context.mean_values
    won, spent = context.last_value_won, context.spend - track.spent[DAY]
    news = (impressions, offered, multipliers * offered, won, spent, prices * won)
    quality = jnp.where(context.tick > 1, track.quality, 0)
    sums = (kept * old + new for old, new in zip(track[:-1], news, strict=True))
    return Track._make([*sums, quality + context.impressions * context.mean_quality])


def impressions_to_come(profile: jax.Array, track: Track, context: Context) -> jax.Array:
    """A forecast, from this tick on. `profile` is a `Descent`'s."""
    gone = traffic_gone(profile, context.tick, context.ticks)
    first = traffic_gone(profile, jnp.int32(1), context.ticks)
    whole = jnp.where(
        context.tick > 0,
        track.impressions[DAY, 0] / jnp.maximum(gone, 1e-6),
        context.impressions / jnp.maximum(first, 1e-6),
    )
    return jnp.maximum(whole * (1 - gone), 1)
