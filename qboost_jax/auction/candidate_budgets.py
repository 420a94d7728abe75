"""Hard budgets in the candidate layout, where many budgets can end in one chunk.

The result is that of `budgets.clear_within_budgets`: impressions clear in order, and a winner who
cannot pay is out from that impression on. That function clears again for each such winner. This one
puts out together all whose default no earlier impression can undo, and touches only the advertisers
in the chunk. An advertiser may have several ads in a list: they pay from one budget, top slot
first, and leave together.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import holders_of, look_up
from qboost_jax.auction.clearing import Outcome, clear_with_places, of_winner
from qboost_jax.auction.formats import Auction, Conditions
from qboost_jax.auction.offers import Ramp
from qboost_jax.auction.running_sums import is_last, owed_so_far

#: The cutoff of an advertiser who is still in the market.
NEVER = 2**31 - 1
_BUCKETS_PER_ENTRY = 4
_MARGIN = 1.001  # Covers the rounding of a sum of bids.


class Auctions(NamedTuple):
    """Some of a chunk's impressions, as `[rows, impressions]` arrays."""

    bids: jax.Array
    quality: jax.Array
    boosts: jax.Array
    reserves: jax.Array
    bidding: jax.Array
    ramp: Ramp | None
    advertisers: jax.Array | None  # None in the dense layout
    positions: jax.Array  # [impressions] in the order of clearing
    conditions: Conditions


class Charges(NamedTuple):
    """A chunk's sales, all `[sales]`."""

    payer: jax.Array  # -1 where unsold
    cost: jax.Array
    turn: jax.Array  # by impression, then top slot first
    so_far: jax.Array  # the payer's costs in this chunk, up to and including this one

    @property
    def last_payer(self) -> jax.Array:
        """The payer of each advertiser's last sale, whose `so_far` is its total; -1 elsewhere."""
        return jnp.where(is_last(self.payer, self.turn), self.payer, -1)


class Clearing(NamedTuple):
    outcomes: list[Outcome]
    active: list[jax.Array]  # bid, and was still in the market
    charges: Charges


def _joined(parts: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate(parts, axis=-1)


def _most_owed(panels: Sequence[Auctions]) -> Callable[[jax.Array], jax.Array]:
    """A function from advertisers to at least the sum of their bids in the chunk.

    Advertisers who share a bucket are charged with each other's bids, which only costs a round.
    """
    buckets = 2 ** (_BUCKETS_PER_ENTRY * sum(panel.bids.size for panel in panels) - 1).bit_length()
    sums = jnp.zeros(buckets, jnp.float32)
    for panel in panels:
        assert panel.advertisers is not None
        bids = jnp.where(panel.bidding & (panel.bids > 0), panel.bids, 0)
        sums = sums.at[panel.advertisers & (buckets - 1)].add(bids, mode="promise_in_bounds")
    return lambda advertisers: look_up(sums, advertisers & (buckets - 1))


def clear_candidates(
    panels: Sequence[Auctions],
    left_of: Callable[[jax.Array], jax.Array],
    cutoffs: jax.Array,
    auction: Auction,
) -> tuple[Clearing, jax.Array]:
    """Clears the impressions of all `panels` in the order of their positions.

    The earliest unpayable win is always final. So is a win that costs more than its winner had
    before the chunk, unless a rival that sets its slot or price could run out before it.

    Args:
      left_of: gives the money that some advertisers had left before the chunk.
      cutoffs: `[n]` the first position that each advertiser sits out. Returned updated.
    """
    most_owed = _most_owed(panels)
    positions = _joined([panel.positions for panel in panels])
    turn = (positions * auction.slots + jnp.arange(auction.slots)[:, None]).ravel()

    def attempt(cutoffs: jax.Array) -> tuple[Clearing, jax.Array]:
        """Also the advertiser to put out at each sale, or -1."""
        outcomes, active, holders, bids = [], [], [], []
        for panel in panels:
            assert panel.advertisers is not None
            active.append(panel.bidding & (panel.positions < look_up(cutoffs, panel.advertisers)))
            own = auction.under(panel.conditions)
            outcome, places = clear_with_places(*panel[:4], active[-1], own, panel.ramp)
            outcomes.append(outcome)
            holders.append(holders_of(places, panel.advertisers))
            bids.append(of_winner(panel.bids, places))
        holder, bid = _joined(holders), _joined(bids)
        left = jnp.where(holder < 0, jnp.inf, jnp.maximum(left_of(jnp.maximum(holder, 0)), 0))
        cost = auction.exposure * _joined([outcome.price for outcome in outcomes])

        payer = holder[:-1].ravel()
        so_far = owed_so_far(payer, turn, cost.ravel())
        unpayable = so_far > left[:-1].ravel()
        final = turn == jnp.where(unpayable, turn, NEVER).min()

        owed = most_owed(holder)
        may_fail_here = _MARGIN * owed > left
        may_fail_earlier = (owed > bid) & (_MARGIN * owed - bid > left)
        place = jnp.arange(auction.slots + 1)[:, None]
        settled = place[:-1] <= jnp.where(may_fail_here, place, auction.slots).min(axis=0)
        settled &= place[:-1] >= jnp.where(may_fail_earlier, place, 0).max(axis=0)
        final |= (settled & (cost > left[:-1])).ravel()
        charges = Charges(payer, cost.ravel(), turn, so_far)
        return Clearing(outcomes, active, charges), jnp.where(unpayable & final, payer, -1)

    def again(last: tuple[Clearing, jax.Array, jax.Array]) -> tuple:
        _, out, cutoffs = last
        at = turn // auction.slots
        cutoffs = cutoffs.at[out].min(at, mode="drop", wrap_negative_indices=False)
        return *attempt(cutoffs), cutoffs

    # A first round that puts nobody out saves compiling `attempt` twice.
    blank, nobody = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, cutoffs))
    start = blank, nobody + len(cutoffs), cutoffs
    clearing, _, cutoffs = jax.lax.while_loop(lambda last: (last[1] >= 0).any(), again, start)
    return clearing, cutoffs
