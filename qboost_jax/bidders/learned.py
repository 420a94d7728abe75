"""A bidder driven by a network on AuctionNet's features."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from qboost_jax.bidders import currency
from qboost_jax.bidders.base import Bidder, View
from qboost_jax.bidders.features import features, in_units_of
from qboost_jax.support.pytrees import Node, Tree


class Agent(Node):
    """A function from raw features `[k, 16]` to multipliers `[k]`, with its weights.

    Attributes:
      converts: it was trained in AuctionNet's money, and bids through `currency.rates`.
    """

    apply: Callable[[Tree, jax.Array], jax.Array] = struct.field(pytree_node=False)
    params: Tree
    converts: bool = struct.field(pytree_node=False, default=False)

    def __call__(self, raw_features: ArrayLike) -> jax.Array:
        return self.apply(self.params, jnp.asarray(raw_features, jnp.float32))


def _init(agent: Agent, view: View) -> jax.Array:
    return currency.rates(view.cpas) if agent.converts else jnp.ones_like(view.cpas)


def _step(agent: Agent, rates: jax.Array, view: View) -> tuple[Tree, jax.Array]:
    return rates, rates * jnp.maximum(agent(in_units_of(rates, features(view))), 0)


def learned(agent: Agent) -> Bidder:
    """Bids the agent's multiplier, or 0 where that is negative."""
    return Bidder(_init, _step, agent)
