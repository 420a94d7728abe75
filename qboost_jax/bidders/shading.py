"""Bidders who want profit: value minus spend, within the budget.

Each keeps one multiplier for a day, and finds it by experiment. It plays the day a little above its
level and a little below, and moves towards the better of the two. So it needs no model of the
mechanism, and it answers all of it: reserves, floors, and a platform that boosts it more when it
wins less. Everyone experiments at once, in an order drawn at random, so rivals' trials cancel on
average; each also allows for how far the other winners' bids were up or down in that trial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import Bidder, View, no_state, reads
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree

TRIALS = 28  # In pairs. After them the day is played once more, at the levels found.
_LOWEST = -4.6  # Multipliers stay between a hundredth of the CPA and the CPA.
#: Under any likely soft floor. Profit is flat above one, so a search from there would never see it.
_START = -0.45
_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.15, 1.0, 0.004
_PROBES = (0.02, 0.3)  # The least and most that a trial differs from the level.
_GROWTH, _SHRINKAGE = 1.25, 0.6


class Search(NamedTuple):
    """Each advertiser's search, in `log(multiplier / CPA)`; all `[n]` but `trial`."""

    level: jax.Array
    step: jax.Array
    direction: jax.Array  # of the last move
    last_profit: jax.Array
    trial: jax.Array  # [] trials so far


def _side(search: Search) -> jax.Array:
    """Whether each advertiser now tries above its level (1), below it (-1), or is done (0)."""
    pair, second = jnp.divmod(search.trial, 2)
    heads = draws.uniform(draws.fold(0, pair, jnp.arange(len(search.level)))) < 0.5
    return jnp.where(heads == (second == 1), 1.0, -1.0) * (search.trial < TRIALS)


def _probe(search: Search) -> jax.Array:
    return jnp.clip(search.step / 2, *_PROBES) * _side(search)


@reads()
def _step(search: Search, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    return state, view.cpas * jnp.exp(search.level + _probe(search))


def _profit(search: Search, view: View) -> jax.Array:
    """As if the rivals had kept to their levels.

    Near its best level, an advertiser loses about `δ × spend` when its rivals bid `δ` more. That
    noise would hide a large advertiser's own effect. The allowance for it has mean 0.
    """
    day = view.history
    value = view.cpas * day.expected_conversions
    # In a mixture, some advertisers follow another strategy.
    tried = jnp.isclose(day.multipliers, _step(search, (), view)[1])
    pushed = value * tried * _probe(search)
    others_push, others_value = (x.sum(axis=1, keepdims=True) - x for x in (pushed, value))
    rise = jnp.clip(others_push / jnp.maximum(others_value, 1e-20), -_PROBES[1], _PROBES[1])
    return (value - day.spend * (1 - rise)).sum(axis=0)


def _moved(search: Search, profit: jax.Array) -> Search:
    """The step grows while moves agree. Equal profits, such as none at all, mean bidding up."""
    direction = jnp.where(_side(search) * (profit - search.last_profit) >= 0, 1.0, -1.0)
    agreement = direction * search.direction
    step = search.step * jnp.where(agreement < 0, _SHRINKAGE, jnp.where(agreement > 0, _GROWTH, 1))
    level = jnp.clip(search.level + direction * step, _LOWEST, 0)
    step = jnp.where(level == search.level, _SHRINKAGE * search.step, step)
    step = jnp.clip(step, _SMALLEST_STEP, _LARGEST_STEP)
    return search._replace(level=level, step=step, direction=direction)


@reads()
def _revise(search: Search, view: View) -> tuple[Search, jax.Array]:
    profit, trying = _profit(search, view), search.trial < TRIALS
    search = jax.lax.cond(search.trial % 2 == 1, _moved, lambda s, _: s, search, profit)
    search = search._replace(last_profit=profit, trial=search.trial + trying)
    return search, jnp.where(trying, jnp.inf, jnp.zeros_like(profit))


def shading(advertisers: int, start: float = _START) -> Bidder:
    """Replays a day to find each advertiser's most profitable multiplier, from `CPA × e^start`."""
    zeros = jnp.zeros(advertisers, jnp.float32)
    search = Search(zeros + start, zeros + _FIRST_STEP, zeros, zeros, jnp.int32(0))
    return Bidder(no_state, _step, search, _revise, experiments=True)
