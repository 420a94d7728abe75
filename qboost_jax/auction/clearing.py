"""Who wins each impression and what they pay.

`clear` works on `[advertisers, impressions]` arrays, where reductions over advertisers
vectorise along impressions. In the candidate layout each column has advertisers of its own, in
rising order. `run_auction`, `run_slots` and `run_offer` are its public forms.
"""

import dataclasses
import itertools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.offers import AnyOffer, Offer, Ramp, spelled_out
from qboost_jax.errors import InputError
from qboost_jax.support.precision import broadcasting

PRICINGS = ("gsp", "vcg", "first_price")
MAX_SLOTS = 16


def usual_weights(slots: int) -> tuple[float, ...]:
    """AuctionNet's slot coefficients, 1, 0.8 and 0.6, and then three quarters of the one before."""
    return tuple([1, 0.8, 0.6][min(s, 2)] * 0.75 ** max(s - 2, 0) for s in range(slots))


@dataclasses.dataclass(frozen=True)
class Auction:
    """An auction format. The default is the paper's: one slot at the second price.

    Attributes:
      pricing: one of `PRICINGS`.
      weights: each slot's exposure rate, top slot first.
    """

    pricing: str = "gsp"
    weights: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        if self.pricing not in PRICINGS:
            raise InputError(f"unknown auction {self.pricing!r}; choose from {', '.join(PRICINGS)}")
        object.__setattr__(self, "weights", tuple(float(w) for w in self.weights))
        in_range = all(0 < weight <= 1 for weight in self.weights)
        falling = all(a >= b for a, b in itertools.pairwise(self.weights))
        if not (self.weights and in_range and falling):
            raise InputError(f"slot weights must be in (0, 1] and never rise, got {self.weights}")

    @property
    def slots(self) -> int:
        return len(self.weights)

    @property
    def exposure(self) -> jax.Array:
        """The weights as a `[slots, 1]` column."""
        return jnp.asarray(self.weights, float)[:, None]


SECOND_PRICE = Auction()


class Outcome(NamedTuple):
    """Winners (-1 where unsold) and their prices per exposure (0 where unsold)."""

    winner: jax.Array
    price: jax.Array


def rank(scores: jax.Array, places: int) -> tuple[jax.Array, jax.Array]:
    """The best `places` advertisers and their scores, each `[places, impressions]`.

    A tie goes to the lowest index. A score of -inf takes no place, which leaves index -1.
    Repeated max-reductions beat `argmax` and `top_k` several times over on a CPU.
    """
    count = scores.shape[0]
    index = jnp.arange(count, dtype=jnp.float32)[:, None]
    holders, best_scores = [], []
    for _ in range(places):
        best = scores.max(axis=0)
        holder = jnp.where(scores == best, index, count).min(axis=0)
        holders.append(jnp.where(best > -jnp.inf, holder, -1).astype(jnp.int32))
        best_scores.append(best)
        scores = jnp.where(index == holder, -jnp.inf, scores)
    return jnp.stack(holders), jnp.stack(best_scores)


def of_winner(array: jax.Array, winner: jax.Array) -> jax.Array:
    """Each winner's entry of an `[advertisers, impressions]` array; 0 where unsold."""
    picked = jnp.take_along_axis(array, jnp.maximum(winner, 0), axis=0, mode="promise_in_bounds")
    return jnp.where(winner >= 0, picked, 0)


def per_advertiser(amounts: jax.Array, winner: jax.Array, advertisers: int) -> jax.Array:
    """Sums `[slots, impressions, ...]` amounts by winner into `[advertisers, ...]`."""
    flat = amounts.reshape(winner.size, *amounts.shape[winner.ndim :])
    return jax.ops.segment_sum(flat, winner.ravel(), advertisers)


def clear(
    bids: jax.Array,
    quality: jax.Array,
    boosts: jax.Array,
    reserves: jax.Array,
    active: jax.Array,
    auction: Auction = SECOND_PRICE,
    ramp: Ramp | None = None,
) -> Outcome:
    """Clears independent auctions; inputs `[advertisers, impressions]`, outputs `[slots, ...]`.

    Active advertisers who bid at least their reserve are ranked by `b + q + z`; a NaN bid is no
    bid. With `t_k = max(score in place k + 1 − q − z, reserve, 0)`, the least bid that would hold
    place `k`, the winner of slot `s` pays per exposure: `t_s` in GSP,
    `Σ_{k ≥ s} (w_k − w_{k+1}) t_k / w_s` in VCG, and its bid in a first-price auction.

    A `ramp` adds what each bid earns to its score, so that a smaller bid may hold the place, and
    lifts the price to the soft floor: see `RampOffer`.
    """
    return clear_with_places(bids, quality, boosts, reserves, active, auction, ramp)[0]


def clear_with_places(
    bids: jax.Array,
    quality: jax.Array,
    boosts: jax.Array,
    reserves: jax.Array,
    active: jax.Array,
    auction: Auction,
    ramp: Ramp | None,
) -> tuple[Outcome, jax.Array]:
    """`clear`, and the rows that hold each slot and the place after them."""
    chex.assert_equal_shape([bids, quality, boosts, reserves, active])
    scores = bids + quality + boosts
    if ramp is not None:
        scores += ramp.earned(bids)
    scores = jnp.where(active & (bids >= reserves), scores, -jnp.inf)
    holders, best = rank(scores, auction.slots + 1)
    winner = holders[:-1]
    bid, q, z, reserve = (of_winner(x, winner) for x in (bids, quality, boosts, reserves))
    own = None if ramp is None else Ramp(*(of_winner(x, winner) for x in ramp))

    def threshold(rival: jax.Array) -> jax.Array:
        least = rival - q - z if own is None else own.least_bid(rival - q - z)
        return jnp.maximum(least, jnp.maximum(reserve, 0))

    if auction.pricing == "first_price":
        price = bid
    elif auction.pricing == "gsp":
        price = threshold(best[1:])
    else:
        slot = jnp.arange(auction.slots)[:, None]
        price = jnp.zeros_like(bid)
        for k, (upper, lower) in enumerate(itertools.pairwise((*auction.weights, 0.0))):
            share = jnp.where(slot <= k, (upper - lower) / auction.exposure.astype(bid.dtype), 0)
            price += share * threshold(best[k + 1])
    if own is not None:
        price = jnp.maximum(price, own.soft_floors)
    # Neither a soft floor nor rounding in a score with a large boost may lift a price over the bid.
    return Outcome(winner, jnp.minimum(price, bid)), holders


def advertiser_major(*arrays: ArrayLike) -> list[jax.Array]:
    """Checks `[impressions, advertisers]` arrays of one shape, and transposes them as floats."""
    converted = [jnp.asarray(array) for array in arrays]
    chex.assert_rank(converted, 2)
    converted = jnp.broadcast_arrays(*converted)
    return [array.T.astype(jnp.result_type(array, float)) for array in converted]


@broadcasting
def run_slots(
    bids: ArrayLike,
    quality: ArrayLike,
    boosts: ArrayLike,
    auction: Auction,
    active: ArrayLike | None = None,
    reserves: ArrayLike | None = None,
) -> Outcome:
    """Clears any format, without budgets. Takes `[m, n]` arrays and gives `[m, slots]` ones.

    `active` and `reserves` may also be `[n]`. Under `jit`, `auction` is static.
    """
    b, q, z = advertiser_major(bids, quality, boosts)
    offer = Offer(z.T, jnp.asarray(0 if reserves is None else reserves))
    return run_offer(b.T, q.T, offer, auction, active)


@broadcasting
def run_offer(
    bids: ArrayLike,
    quality: ArrayLike,
    offer: AnyOffer,
    auction: Auction = SECOND_PRICE,
    active: ArrayLike | None = None,
) -> Outcome:
    """`run_slots` for a whole `Offer` or `RampOffer`, such as a served policy's."""
    b, q = advertiser_major(bids, quality)
    shape = b.shape[::-1]
    taking_part = jnp.broadcast_to(True if active is None else active, shape).astype(bool)
    dtype = jnp.result_type(b, q, *offer)
    z, reserves, ramp = jax.tree.map(jnp.transpose, spelled_out(offer, shape, dtype))
    winner, price = clear(b, q, z, reserves, taking_part.T, auction, ramp)
    return Outcome(winner.T, price.T)


def run_auction(
    bids: ArrayLike,
    quality: ArrayLike,
    boosts: ArrayLike,
    active: ArrayLike | None = None,
    reserves: ArrayLike | None = None,
) -> Outcome:
    """The paper's single-slot auction on `[m, n]` arrays, giving `winner [m]` and `price [m]`.

    The highest `b + q + z` wins and pays `max(second score − q − z, reserve, 0)`.
    """
    winner, price = run_slots(bids, quality, boosts, SECOND_PRICE, active, reserves)
    return Outcome(winner[:, 0], price[:, 0])
