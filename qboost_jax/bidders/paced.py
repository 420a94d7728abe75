"""Online dual pacing for a budget and an ROI limit, from the advertiser's own results so far.

Each limit has a dual variable of its own, and so a highest multiplier that it allows. The bid takes
the lower of the two: the "min pacing" of Balseiro et al., "A Field Guide for Pacing Budget and ROS
Constraints". Levels are `log(multiplier / CPA)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Bidder, View, reads

_TINY, _MOST_MONEY = 1e-20, 1e15
_LOWEST, _HIGHEST = -4.6, 1.6  # From a hundredth of the CPA to five times it.
_LARGEST_MISS = 4.0  # In even ticks' budgets: one wild tick must not end a day's bidding.


class PacedParams(NamedTuple):
    """How the duals move.

    Attributes:
      gone: `[ticks + 1]` the share of an earlier day's impressions before each tick.
      budget_rate: how far the level moves when a tick misses its spend by an even tick's budget.
      roi_rate: the level that ROI allows, per share of the day's expected value left unspent.
    """

    gone: jax.Array
    budget_rate: jax.Array | float = 0.03
    roi_rate: jax.Array | float = 6.0


class Pace(NamedTuple):
    """All `[n]`."""

    level: jax.Array  # that the budget allows
    target: jax.Array  # spend wanted of the open tick


def traffic_gone(counts: np.ndarray) -> jax.Array:
    """`[ticks + 1]` the share of a day's impressions before each tick."""
    return jnp.asarray(np.append(0, np.cumsum(counts)) / (np.sum(counts) or 1), jnp.float32)


def gone_around(gone: jax.Array, view: View) -> list[jax.Array]:
    """That share as the tick opens and as it closes, in a day of any number of ticks."""
    times = jnp.linspace(0, 1, len(gone))
    return [jnp.interp((view.tick + k) / view.ticks, times, gone) for k in (0, 1)]


def _start(view: View) -> jax.Array:
    if view.bid_levels is None:
        return jnp.zeros_like(view.budgets)
    return jnp.clip(jnp.log(view.bid_levels), _LOWEST, _HIGHEST)


def first_pace(params: PacedParams, view: View) -> Pace:
    return Pace(_start(view), jnp.zeros_like(view.budgets))


@reads()
def next_pace(params: PacedParams, last: Pace, view: View) -> tuple[Pace, jax.Array]:
    gone, after = gone_around(params.gone, view)
    history, budgets = view.history, jnp.clip(view.budgets, _TINY, _MOST_MONEY)

    # The steps of the ROI dual add up to the value won and not yet paid for.
    value = view.cpas * view.today.expected_conversions
    unspent = (value - view.today.spend) / (value + _TINY)
    by_roi = params.roi_rate * unspent * gone
    if view.bid_levels is not None:  # A start above the CPA gives way to the day's own results.
        by_roi += jnp.maximum(_start(view), 0) * (1 - gone)
    by_roi = jnp.clip(by_roi, _LOWEST, _HIGHEST)

    miss = (last.target - history.spend[view.tick - 1]) / (budgets / view.ticks)
    level = last.level + params.budget_rate * jnp.clip(miss, -_LARGEST_MISS, _LARGEST_MISS)
    # A budget that is not the tighter limit must not bank its slack.
    level = jnp.maximum(jnp.minimum(level, jnp.maximum(by_roi, 0)), _LOWEST)
    target = jnp.clip(view.remaining, 0, _MOST_MONEY) * (after - gone) / jnp.maximum(1 - gone, 1e-6)
    return Pace(level, target), view.cpas * jnp.exp(jnp.minimum(level, by_roi))


def paced(counts: np.ndarray) -> Bidder:
    """Starts at the CPA, or in a log with bids where those are.

    It spreads its budget like `counts`, an earlier day's traffic by tick.
    """
    return Bidder(first_pace, next_pace, PacedParams(traffic_gone(counts)))
