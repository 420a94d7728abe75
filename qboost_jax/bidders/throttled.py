"""Bidders who keep their bid, and pace their budget by sitting out a share of the requests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Bidder, View, reads
from qboost_jax.bidders.paced import gone_around, traffic_gone

_MEMORY = 0.7  # What a tick's evidence still counts for in the next.
_LEAST_CHANCE = 0.01
_TINY = 1e-20


class Throttle(NamedTuple):
    """All `[n]`. The sums are over the ticks so far, and fade."""

    spend: jax.Array
    entered: jax.Array  # the share of a day's traffic, the open tick's included
    chances: jax.Array


def _init(gone: jax.Array, view: View) -> Throttle:
    return Throttle(*[jnp.zeros_like(view.budgets)] * 3)


@reads()
def _step(gone: jax.Array, last: Throttle, view: View) -> tuple[Throttle, jax.Array]:
    before, after = gone_around(gone, view)
    spend = _MEMORY * last.spend + view.history.spend[view.tick - 1]
    unthrottled = spend / (last.entered + _TINY) * (1 - before)  # Spend in the rest of the day.
    chances = jnp.where(unthrottled > view.remaining, view.remaining / (unthrottled + _TINY), 1)
    chances = jnp.maximum(chances, _LEAST_CHANCE)
    entered = _MEMORY * last.entered + chances * (after - before)
    level = 1 if view.bid_levels is None else view.bid_levels
    return Throttle(spend, entered, chances), level * view.cpas


@reads()
def _chances(gone: jax.Array, state: Throttle, view: View) -> jax.Array:
    return state.chances


def throttled(counts: np.ndarray) -> Bidder:
    """Bids the CPA, or in a log with bids at the level of those.

    It enters the share of requests at which its recent costs would just use up its budget, if the
    day's traffic is spread like `counts`, an earlier day's by tick.
    """
    return Bidder(_init, _step, traffic_gone(counts), chances=_chances)
