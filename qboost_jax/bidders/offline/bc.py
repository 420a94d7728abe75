"""Behaviour cloning: regress the logged action on the state."""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.offline import nets
from qboost_jax.bidders.offline.loop import Algorithm, Step
from qboost_jax.support.pytrees import Tree


def _init(key: jax.Array, features: int) -> Tree:
    return {"actor": nets.new_mlp(key, features, 1)}


def _loss(networks: Tree, step: Step) -> jax.Array:
    return jnp.mean((nets.act(networks["actor"], step.batch.states) - step.batch.actions) ** 2)


BC = Algorithm(_init, _loss)
