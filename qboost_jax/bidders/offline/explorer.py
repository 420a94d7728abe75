"""The varied, noisy bidders whose logs the learned bidders are trained on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import Bidder, View
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree

_TICK_NOISE = 0.25  # Of log(multiplier).


class Habits(NamedTuple):
    """Each advertiser's behaviour for one day."""

    level: jax.Array  # log(multiplier / CPA)
    pacing: jax.Array  # how strongly it bids up when behind an even spend


def _init(seed: jax.Array, view: View) -> Habits:
    advertiser = jnp.arange(len(view.cpas))
    level = 0.3 * draws.normal(draws.fold(seed, 0, advertiser))
    return Habits(level, 1.5 * draws.uniform(draws.fold(seed, 1, advertiser)))


def _step(seed: jax.Array, habits: Habits, view: View) -> tuple[Tree, jax.Array]:
    behind = view.remaining / view.budgets - (view.ticks - view.tick) / view.ticks
    noise = draws.normal(draws.fold(seed, 2 + view.tick, jnp.arange(len(view.cpas))))
    return habits, view.cpas * jnp.exp(habits.level + habits.pacing * behind + _TICK_NOISE * noise)


def explorer(seed: jax.Array) -> Bidder:
    """Bids around the CPA, with a random level and pacing habit, and fresh noise each tick."""
    return Bidder(_init, _step, seed)
