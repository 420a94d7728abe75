"""Any bidders, with all their bids times one factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import Bidder, View, reads
from qboost_jax.errors import InputError
from qboost_jax.support.pytrees import Tree


class _Scaled(NamedTuple):
    bidder: Bidder
    factor: jax.Array


def _init(params: _Scaled, view: View) -> Tree:
    return params.bidder.init(params.bidder.params, view)


@reads(members=lambda params: [(params.bidder, True)])
def _step(params: _Scaled, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    state, multipliers = params.bidder.step(params.bidder.params, state, view)
    return state, params.factor * multipliers


@reads()
def _chances(params: _Scaled, state: Tree, view: View) -> jax.Array:
    assert params.bidder.chances is not None
    return params.bidder.chances(params.bidder.params, state, view)


def scaled(bidder: Bidder, factor: float) -> Bidder:
    """They see what the scaled bids win and cost, and may react to that."""
    if not bidder.is_uniform or bidder.revise or bidder.overnight:
        raise InputError("only bidders who choose a multiplier within the day can be scaled")
    params = _Scaled(bidder, jnp.float32(factor))
    return Bidder(_init, _step, params, chances=_chances if bidder.chances else None)
