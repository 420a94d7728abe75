"""Hard budgets, and sums of money that do not drift in float32."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.clearing import Outcome, clear, per_advertiser
from qboost_jax.auction.formats import SECOND_PRICE, Auction
from qboost_jax.auction.offers import Ramp

#: Of a budget. In float32, ten prices of 0.1 come to more than 1.
ROUNDING = 2.0**-21


class Total(NamedTuple):
    """A running sum that carries its rounding error (Knuth's two-sum)."""

    rounded: jax.Array
    error: jax.Array

    def plus(self, amount: jax.Array) -> "Total":
        rounded = self.rounded + amount
        added = rounded - self.rounded
        lost = (self.rounded - (rounded - added)) + (amount - added)
        return Total(rounded, self.error + lost)

    def left_of(self, limit: jax.Array) -> jax.Array:
        """`limit` minus this sum."""
        return (limit - self.rounded) - self.error


def payable(budgets: jax.Array, spent: Total) -> jax.Array:
    """What is left, and as much more as rounding can have added to the prices."""
    return spent.left_of(budgets) + ROUNDING * budgets


def split(costs: jax.Array) -> jax.Array:
    """Two parts along a new last axis, whose separate sums add up to a sum without drift.

    The first lie on a grid so coarse that their float32 sums are exact, and the second are tiny.
    """
    large = 2 * costs.sum()
    coarse = (costs + large) - large
    return jnp.stack([coarse, costs - coarse], axis=-1)


class Clearing(NamedTuple):
    """The result of clearing within budgets."""

    outcome: Outcome  # [slots, impressions]
    spend: jax.Array  # [advertisers]
    cutoff: jax.Array  # [advertisers] first impression sat out; `impressions` if none
    exact_spend: jax.Array  # [advertisers] `spend`, but rounded once and not at every sale


def clear_within_budgets(
    bids: jax.Array,
    quality: jax.Array,
    boosts: jax.Array,
    reserves: jax.Array,
    active: jax.Array,
    remaining: jax.Array,
    auction: Auction = SECOND_PRICE,
    ramp: Ramp | None = None,
) -> Clearing:
    """Clears impressions in order; a winner who cannot pay is out from that impression on.

    All impressions clear at once. If someone then owes more than `remaining`, the earliest
    unpayable win is final for its winner (nothing before it can change), so that advertiser is
    cut off there and the rest clear again. This repeats once per advertiser at most.
    """
    advertisers, impressions = bids.shape
    position = jnp.arange(impressions)
    remaining = jnp.maximum(remaining, 0)

    def attempt(cutoff: jax.Array) -> Clearing:
        still_in = active & (position < cutoff[:, None])
        outcome = clear(bids, quality, boosts, reserves, still_in, auction, ramp)
        cost = auction.exposure * outcome.price
        amounts = jnp.concatenate([cost[..., None], split(cost)], axis=-1)
        spend, coarse, fine = per_advertiser(amounts, outcome.winner, advertisers).T
        return Clearing(outcome, spend, cutoff, coarse + fine)

    def drop_first_defaulter(last: Clearing) -> Clearing:
        # Sales in the order they are charged: by impression, then top slot first.
        winner = last.outcome.winner.T.ravel()
        cost = (auction.exposure * last.outcome.price).T.ravel()
        own = winner == jnp.arange(advertisers)[:, None]
        owed = jnp.where(own, cost, 0)
        running = sum(jnp.cumsum(jnp.where(own, part, 0), axis=1) for part in split(cost).T)
        sale = jnp.arange(cost.size)
        # The two orders of summing can round apart; then the last paid sale is the one too many.
        last_paid = jnp.where(owed > 0, sale, 0).max(axis=1, keepdims=True)
        unpayable = (owed > 0) & ((running > remaining[:, None]) | (sale == last_paid))
        unpayable &= (last.exact_spend > remaining)[:, None]
        first = jnp.where(unpayable, sale, cost.size).min()
        return attempt(last.cutoff.at[winner[first]].set(first // auction.slots))

    return jax.lax.while_loop(
        lambda clearing: jnp.any(clearing.exact_spend > remaining),
        drop_first_defaulter,
        attempt(jnp.full(advertisers, impressions)),
    )
