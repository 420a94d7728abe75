"""Three variants of `paced`, each without one of its simplifications."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import USERS, Bidder, Sight, View, reads
from qboost_jax.bidders.paced import Pace, PacedParams, first_pace, next_pace, paced
from qboost_jax.support.pytrees import Tree

_TINY = 1e-20


class Warm(NamedTuple):
    pacing: PacedParams
    levels: jax.Array  # [n] yesterday's multiplier over the CPA; 0 if there is none


def _warmed(params: Warm, view: View) -> View:
    cold = 1 if view.bid_levels is None else view.bid_levels
    return view.replace(bid_levels=jnp.where(params.levels > 0, params.levels, cold))


def _warm_init(params: Warm, view: View) -> Pace:
    return first_pace(params.pacing, _warmed(params, view))


@reads()
def _warm_step(params: Warm, last: Pace, view: View) -> tuple[Pace, jax.Array]:
    return next_pace(params.pacing, last, _warmed(params, view))


@reads()
def _remember(params: Warm, view: View) -> Warm:
    """The mean over the day's traffic: the last tick's only serves to spend what is left."""
    day = view.history
    mean = day.impressions @ day.multipliers / jnp.maximum(day.impressions.sum(), 1)
    return params._replace(levels=mean / jnp.maximum(view.cpas, _TINY))


def paced_warm(counts: np.ndarray, advertisers: int) -> Bidder:
    """Starts each day from yesterday's multiplier."""
    params = Warm(paced(counts).params, jnp.zeros(advertisers, jnp.float32))
    return Bidder(_warm_init, _warm_step, params, overnight=_remember)


def _estimates(params: Tree, state: Tree, sight: Sight) -> jax.Array:
    return sight.estimates


def paced_estimates(counts: np.ndarray) -> Bidder:
    """Bids on the platform's estimates, and paces by what it then truly wins."""
    return paced(counts).replace(values=_estimates)


class Shaped(NamedTuple):
    pace: Pace
    usual: jax.Array  # [n] the mean pValue of today's wins; 0 before any


def _shaped_init(params: PacedParams, view: View) -> Shaped:
    return Shaped(first_pace(params, view), jnp.zeros_like(view.cpas))


@reads(USERS)
def _shaped_step(params: PacedParams, last: Shaped, view: View) -> tuple[Shaped, jax.Array]:
    pace, multipliers = next_pace(params, last.pace, view)
    usual = view.today.expected_conversions / jnp.maximum(view.history.wins.sum(axis=0), 1)
    return Shaped(pace, usual), multipliers


def _concave(params: Tree, state: Shaped, sight: Sight) -> jax.Array:
    usual, own = sight.of(state.usual), sight.p_values
    return jnp.where((usual > 0) & (usual < own), jnp.sqrt(usual * own), own)


def paced_nonuniform(counts: np.ndarray) -> Bidder:
    """Above the pValue of its usual win, its bid grows only with the square root.

    So it shades most where it has the least to fear from rivals, which pays wherever a winner's
    own bid sets the price.
    """
    return Bidder(_shaped_init, _shaped_step, paced(counts).params, values=_concave)
