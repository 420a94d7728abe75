"""How bidders respond between replays of a day, and those replays as one compiled loop.

`day.settle` is the plain version, with a call for each block and each revision. That doubles the
time of a round, and threads cannot share the part that Python does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import View
from qboost_jax.market import tick
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Tree

SETTLED = 0.01  # Mean relative change of the multipliers in a round.
MAX_ROUNDS = 60


class Revised(NamedTuple):
    """The bidders after some rounds."""

    params: Tree
    rounds: jax.Array
    movement: jax.Array


def _closing(market: Market, state: DayState, terms: Terms) -> View:
    terms = tick.in_force(market, terms)
    return tick.view(terms, state, jnp.int32(len(terms.counts)), jnp.zeros_like(terms.budgets))


def overnight(market: Market, state: DayState, terms: Terms) -> Market:
    """The market of the next day, for bidders who have an `overnight`."""
    bidder = market.bidder
    assert bidder.overnight is not None
    return market.with_bidders(bidder.overnight(bidder.params, _closing(market, state, terms)))


def revise_bidders(market: Market, state: DayState, terms: Terms) -> tuple[Market, jax.Array]:
    """Lets bidders that respond between days do so. Also returns how far they moved."""
    if market.bidder.revise is None:
        return market, jnp.float32(0)
    params, movement = market.bidder.revise(market.bidder.params, _closing(market, state, terms))
    return market.with_bidders(params), movement.mean()


def replay(
    play: Callable[[Market], DayState],
    market: Market,
    like: DayState,
    terms: Terms,
    most: jax.Array,
) -> tuple[DayState, Revised | None]:
    """Plays until the bidders settle, `most` times at most. `like` has the shapes of a state.

    It plays once for bidders who do not respond, or whose params change shape when they do.
    """

    def one_round(last: tuple[DayState, Revised]) -> tuple[DayState, Revised]:
        today = market.with_bidders(last[1].params)
        revised, movement = revise_bidders(today, state := play(today), terms)
        return state, Revised(revised.bidder.params, last[1].rounds + 1, jnp.float32(movement))

    def goes_on(last: tuple[DayState, Revised]) -> jax.Array:
        return (last[1].rounds < most) & ~(last[1].movement < SETTLED)

    if market.bidder.revise is not None:
        revised, _ = jax.eval_shape(revise_bidders, market, like, terms)
        if pytrees.are_alike(revised.bidder.params, market.bidder.params):
            start = Revised(market.bidder.params, jnp.int32(0), jnp.float32(jnp.inf))
            return jax.lax.while_loop(goes_on, one_round, (pytrees.zeros(like), start))
    return play(market), None
