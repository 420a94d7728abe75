"""Boosts that are one multiple of `v + q` for everyone."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, light, no_state
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.support.pytrees import Tree


class UniformParams(NamedTuple):
    knobs: Knobs
    follows_c: bool


@functools.partial(light, reads_c=lambda params: params.follows_c)
def _step(params: UniformParams, state: Tree, context: Context, lots: Lots) -> Offer:
    multiple = jnp.where(params.follows_c, context.c, 1)
    return params.knobs.offer(multiple * (lots.values + lots.quality), context, lots)


def uniform_tuned(knobs: Knobs) -> BoostMethod:
    """`z = strength × (v + q)`, with reserves."""
    return BoostMethod(no_state, _step, UniformParams(knobs, False))


def no_boost() -> BoostMethod:
    """`z = 0`. Quality still counts in the score."""
    return uniform_tuned(Knobs(strength=0.0))


def uniform() -> BoostMethod:
    """The paper's baseline, `z = 0.2 (v + q)`."""
    return uniform_tuned(Knobs(strength=0.2))


def uniform_c() -> BoostMethod:
    """`z = c (v + q)`: the weakest c-competitive boost. It reads past bids, through γ."""
    return BoostMethod(no_state, _step, UniformParams(Knobs(), True))
