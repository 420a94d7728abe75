"""Who wins each impression and what they pay.

`clear` works on `[advertisers, impressions]` arrays, where reductions over advertisers
vectorise along impressions. In the candidate layout each column has advertisers of its own, in
rising order. `run_auction`, `run_slots` and `run_offer` are its public forms.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.formats import SECOND_PRICE, Auction, Conditions
from qboost_jax.auction.offers import AnyOffer, Offer, Ramp, least_bid, spelled_out
from qboost_jax.support import pytrees
from qboost_jax.support.precision import broadcasting
from qboost_jax.support.pytrees import Tree

T = TypeVar("T")

_MOST_UNROLLED = 17


class Outcome(NamedTuple):
    """Winners (-1 where unsold) and their prices per exposure (0 where unsold)."""

    winner: jax.Array
    price: jax.Array


def by_place(step: Callable[..., tuple[T, Tree]], start: T, places: int) -> tuple[T, Tree]:
    """`lax.scan` over the places from 0. A few are written out, which lets XLA fuse them."""
    if places > _MOST_UNROLLED:
        return jax.lax.scan(step, start, jnp.arange(places))
    found = []
    for place in range(places):
        start, own = step(start, place)
        found.append(own)
    return start, pytrees.stack(found)


def rank(scores: jax.Array, places: int) -> tuple[jax.Array, jax.Array]:
    """The best `places` advertisers and their scores, each `[places, impressions]`.

    A tie goes to the lowest index. A score of -inf takes no place, which leaves index -1.
    Repeated max-reductions beat `argmax` and `top_k` several times over on a CPU.
    """
    count = scores.shape[0]
    index = jnp.arange(count, dtype=jnp.float32)[:, None]

    def take_best(scores: jax.Array, _: int) -> tuple[jax.Array, tuple]:
        best = scores.max(axis=0)
        holder = jnp.where(scores == best, index, count).min(axis=0)
        taken = jnp.where(best > -jnp.inf, holder, -1).astype(jnp.int32), best
        return jnp.where(index == holder, -jnp.inf, scores), taken

    return by_place(take_best, scores, places)[1]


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

    Active advertisers who bid at least their reserve and floor are ranked by `weight × b + q + z`;
    a NaN bid is no bid. Let `t_k` be the least bid that would hold place `k`, plus the increment
    if a rival is behind it, and at least the reserve and the floor. The winner of slot `s` pays per
    exposure: `t_s` in GSP, `Σ_{k ≥ s} (w_k − w_{k+1}) t_k / w_s` in VCG, and its bid in a
    first-price auction. Nobody pays above their bid. `auction.conditions` has the platform's part.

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
    conditions = auction.conditions
    scores = conditions.weighted(bids) + quality + boosts
    if ramp is not None:
        scores += ramp.earned(bids)
    if conditions.floors is not None:
        reserves = jnp.maximum(reserves, conditions.floors)
    scores = jnp.where(active & (bids >= reserves), scores, -jnp.inf)
    holders, best = rank(scores, auction.slots + 1)
    winner, slot = holders[:-1], jnp.arange(auction.slots)[:, None]
    if conditions.slots is not None:
        winner = jnp.where(slot < conditions.slots, winner, -1)
    bid, q, z, reserve, weight, own = jax.tree.map(
        lambda x: of_winner(x, winner),
        (bids, quality, boosts, reserves, conditions.rank_weights, ramp),
    )

    def threshold(rival: jax.Array) -> jax.Array:
        least = least_bid(rival - q - z, weight, own)
        if conditions.increment is not None:
            least = jnp.where(rival > -jnp.inf, jnp.maximum(least, 0) + conditions.increment, 0)
        return jnp.maximum(least, jnp.maximum(reserve, 0))

    def add_step(price: jax.Array, k: int) -> tuple[jax.Array, None]:
        step, exposure = (x.astype(bid.dtype) for x in (auction.steps[k], auction.exposure))
        share = jnp.where((slot <= k) & (exposure > 0), step / exposure, 0)
        return price + share * threshold(best[k + 1]), None

    if auction.pricing == "first_price":
        price = bid
    elif auction.pricing == "gsp":
        price = threshold(best[1:])
    else:
        price, _ = by_place(add_step, jnp.zeros_like(bid, scores.dtype), auction.slots)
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
    *,
    floors: ArrayLike | None = None,
    rank_weights: ArrayLike | None = None,
    slots: ArrayLike | None = None,
    price_increment: ArrayLike | None = None,
) -> Outcome:
    """`run_slots` for a whole `Offer` or `RampOffer`, such as a served policy's.

    The keywords are a platform's rules. `floors` and `rank_weights` broadcast to `[m, n]`, and
    `slots` to `[m]`.
    """
    b, q = advertiser_major(bids, quality)
    shape = b.shape[::-1]
    taking_part = jnp.broadcast_to(True if active is None else active, shape).astype(bool)
    dtype = jnp.result_type(b, q, *offer)
    z, reserves, ramp = jax.tree.map(jnp.transpose, spelled_out(offer, shape, dtype))

    def spread(rule: ArrayLike | None, shape: tuple[int, ...]) -> jax.Array | None:
        return None if rule is None else jnp.broadcast_to(jnp.asarray(rule, dtype), shape).T

    shapes = (shape, shape, shape[:1], ())
    rules = Conditions._make(map(spread, (rank_weights, floors, slots, price_increment), shapes))
    winner, price = clear(b, q, z, reserves, taking_part.T, auction.under(rules), ramp)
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
