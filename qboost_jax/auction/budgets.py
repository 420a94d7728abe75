"""Hard budgets, and sums of money that do not drift in float32."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.clearing import Outcome, clear, per_advertiser
from qboost_jax.auction.formats import SECOND_PRICE, Auction
from qboost_jax.auction.offers import Ramp
from qboost_jax.auction.running_sums import is_last, owed_so_far, split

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


class Clearing(NamedTuple):
    """The result of clearing within budgets."""

    outcome: Outcome  # [slots, impressions]
    spend: jax.Array  # [advertisers]
    cutoff: jax.Array  # [advertisers] first impression sat out; `impressions` if none
    exact_spend: jax.Array  # [advertisers] `spend`, but rounded once and not at every sale


def charged(
    bids: jax.Array,
    quality: jax.Array,
    boosts: jax.Array,
    reserves: jax.Array,
    active: jax.Array,
    auction: Auction,
    ramp: Ramp | None,
) -> tuple[Outcome, jax.Array, jax.Array]:
    """`clear`, with each advertiser's `spend` and `exact_spend`."""
    outcome = clear(bids, quality, boosts, reserves, active, auction, ramp)
    cost = auction.exposure * outcome.price
    amounts = jnp.concatenate([cost[..., None], split(cost)], axis=-1)
    spend, coarse, fine = per_advertiser(amounts, outcome.winner, len(bids)).T
    return outcome, spend, coarse + fine


def first_default(
    outcome: Outcome, exact_spend: jax.Array, remaining: jax.Array, auction: Auction
) -> tuple[jax.Array, jax.Array]:
    """The winner and the impression of the earliest sale that cannot be paid. There must be one."""
    # Sales in the order they are charged: by impression, then top slot first.
    winner = outcome.winner.T.ravel()
    cost = (auction.exposure * outcome.price).T.ravel()
    sale, payer = jnp.arange(cost.size), jnp.where(cost > 0, winner, -1)
    unpayable = owed_so_far(payer, sale, cost) > remaining[payer]
    # The two orders of summing can round apart; then the last paid sale is the one too many.
    unpayable |= is_last(payer, sale)
    unpayable &= (payer >= 0) & (exact_spend > remaining)[payer]
    first = jnp.where(unpayable, sale, cost.size).min()
    return winner[first], first // auction.slots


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
        outcome, spend, exact = charged(bids, quality, boosts, reserves, still_in, auction, ramp)
        return Clearing(outcome, spend, cutoff, exact)

    def drop_first_defaulter(last: Clearing) -> Clearing:
        defaulter, at = first_default(last.outcome, last.exact_spend, remaining, auction)
        return attempt(last.cutoff.at[defaulter].set(at))

    return jax.lax.while_loop(
        lambda clearing: jnp.any(clearing.exact_spend > remaining),
        drop_first_defaulter,
        attempt(jnp.full(advertisers, impressions)),
    )
