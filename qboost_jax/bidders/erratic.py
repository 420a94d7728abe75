"""Bidders who bid too low or too high, and unevenly, for no reason that a platform could know."""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import Bidder, View, reads
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree

#: Of log(multiplier / CPA): two means, and two spreads.
_LOW, _HIGH, _BY_ADVERTISER, _BY_TICK = -0.3, 0.5, 0.25, 0.15


def _normals(view: View, purpose: jax.Array | int) -> jax.Array:
    """Keyed by the tick's volume, so that days differ and every method meets the same bidders."""
    return draws.normal(draws.fold(view.impressions, purpose, jnp.arange(len(view.cpas))))


def _init(mean: Tree, view: View) -> jax.Array:
    return mean + _BY_ADVERTISER * _normals(view, 0)


@reads()
def _step(params: Tree, level: jax.Array, view: View) -> tuple[jax.Array, jax.Array]:
    return level, view.cpas * jnp.exp(level + _BY_TICK * _normals(view, 1 + view.tick))


def erratic() -> Bidder:
    """About three quarters of the CPA, with a level for each day and fresh noise each tick."""
    return Bidder(_init, _step, jnp.float32(_LOW))


def overbidding() -> Bidder:
    """Likewise, at about five thirds of the CPA."""
    return Bidder(_init, _step, jnp.float32(_HIGH))
