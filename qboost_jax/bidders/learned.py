"""A bidder driven by a network on AuctionNet's features."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from qboost_jax.bidders.base import Bidder, View, no_state
from qboost_jax.bidders.features import features
from qboost_jax.pytrees import Node, Tree


class Agent(Node):
    """A function from raw features `[k, 16]` to multipliers `[k]`, with its weights."""

    apply: Callable[[Tree, jax.Array], jax.Array] = struct.field(pytree_node=False)
    params: Tree

    def __call__(self, raw_features: ArrayLike) -> jax.Array:
        return self.apply(self.params, jnp.asarray(raw_features, jnp.float32))


def _step(agent: Agent, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    return state, jnp.maximum(agent(features(view)), 0)


def learned(agent: Agent) -> Bidder:
    """Bids the agent's multiplier, or 0 where that is negative."""
    return Bidder(no_state, _step, agent)
