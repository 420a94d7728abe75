"""Plays a tick's dense chunks under a `light` method, in a third of the time of `chunk.py`.

That file is the plain version, and a test holds this one to it. Two things differ:

- Where a winner cannot pay, the chunk is offered again from the start, and nothing is booked. With
  no inner loop to feed, XLA works out an offer's arrays for the winners alone.
- The ledger's details are kept only if something reads them. Their branch works its arrays out
  afresh, since whatever a branch is given must first be written to memory.
"""

import functools

import jax
import jax.numpy as jnp

from qboost_jax.auction import budgets
from qboost_jax.auction.clearing import Outcome
from qboost_jax.bidders.base import BIDS, REACH, USERS, reads_of
from qboost_jax.boosts.base import BoostMethod, Context
from qboost_jax.market import chunk as plain
from qboost_jax.market import quality
from qboost_jax.market.blocks import Chunk, Terms
from qboost_jax.market.chunk import Booked, Entered, Live
from qboost_jax.market.rules import Market
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Tree


def suits(method: BoostMethod, chunks: Chunk) -> bool:
    return method.is_light and chunks.panels[0].advertisers is None


def _wanted(market: Market, method: BoostMethod, chunks: Chunk) -> dict[str, jax.Array]:
    """Whether each detail is read, by a bidder, by the method, or to move the quality scores."""
    whole = jnp.asarray(market.whole_books)
    wanted = {x: whole | reads_of(market.bidder, x) for x in (USERS, REACH, BIDS)}
    wanted[USERS] |= market.moving_scores & (chunks.panels[0].quality is None)
    wanted[BIDS] |= method.step.reads_c(method.params)  # type: ignore[attr-defined]
    return wanted


def _is_finite(tree: Tree) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(tree)))


class Player:
    """Of one block."""

    def __init__(self, market: Market, method: BoostMethod, terms: Terms, chunks: Chunk) -> None:
        self.market, self.method, self.terms, self.chunks = market, method, terms, chunks
        self.wanted, self.is_sound = _wanted(market, method, chunks), _is_finite(method.params)

    def _entered(self, live: Live, k: jax.Array) -> tuple[Entered, jax.Array]:
        """Also who is active."""
        chunk = pytrees.take(self.chunks, k)
        entered = plain.enter(self.market, self.method, self.terms, live, chunk, *chunk.panels)
        return entered, entered.bidding & (entered.place.positions < live.cutoffs[:, None])

    def _with_details(self, live: Live, k: jax.Array, outcome: Outcome) -> Live:
        market, tally = self.market, live.tally
        entered, active = self._entered(live, k)
        cleared = plain.cleared_of(entered, outcome, active)

        def users() -> Booked:
            reactions = quality.react(market, self.terms, *entered[:2], outcome.winner)
            return plain.users_booked(tally, cleared, reactions)

        def bids() -> tuple[Booked, jax.Array]:
            return plain.bids_booked(market, tally, cleared), plain.lowest_ratio(live, cleared)

        def kept(*names: str) -> Booked:
            return {name: getattr(tally, name) for name in names}

        of_users = jax.lax.cond(
            self.wanted[USERS], users, lambda: kept("wins", "conversions", "score_change")
        )
        of_bids, lowest = jax.lax.cond(
            self.wanted[BIDS], bids, lambda: (kept("bids", "least_cost"), live.lowest_ratio)
        )
        reach = plain.reach_booked(tally, entered, cleared)
        return live.replace(
            tally=tally.replace(**of_users, **of_bids, **reach), lowest_ratio=lowest
        )

    def _turn(self, context: Context, k: jax.Array, live: Live) -> tuple[jax.Array, Live]:
        market, (entered, active) = self.market, self._entered(live, k)
        auctions = plain.offer(self.method, context, live, entered)
        auction = market.auction.under(auctions.conditions)
        limit = jnp.maximum(plain.limit_of(market, self.terms, live), 0)
        outcome, spend, exact = budgets.charged(*auctions[:4], active, auction, auctions.ramp)
        is_paid = ~jnp.any(exact > limit)

        def put_out(live: Live) -> Live:
            defaulter, at = budgets.first_default(outcome, exact, limit, auction)
            return live.replace(cutoffs=live.cutoffs.at[defaulter].set(auctions.positions[at]))

        rare = (lambda live: live, lambda live: self._with_details(live, k, outcome), put_out)
        any_wanted = functools.reduce(jnp.logical_or, self.wanted.values())
        live = jax.lax.switch(jnp.where(is_paid, any_wanted, 2), rare, live)
        live = plain.pay(live, *(jnp.where(is_paid, x, 0) for x in (spend, exact)))
        won = plain.wins_booked(market, live.tally, entered, jnp.where(is_paid, outcome.winner, -1))
        return k + is_paid, live.replace(tally=live.tally.replace(**won))

    def play(self, context: Context, live: Live, start: jax.Array, stop: jax.Array) -> Live:
        """The state after the chunks from `start` to `stop`, which are of one tick."""
        _, live = jax.lax.while_loop(
            lambda carry: carry[0] < stop, lambda carry: self._turn(context, *carry), (start, live)
        )
        return live.replace(tally=live.tally.replace(faults=live.tally.faults + ~self.is_sound))
