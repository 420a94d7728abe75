"""Your own network and loss, and a method whose knob is fitted, against a first-price auction."""

import flax.linen as nn
import jax.numpy as jnp
import optax
from jax import Array

import qboost_jax as qb


class Wide(nn.Module):
    @nn.compact
    def __call__(self, features: Array) -> Array:
        return nn.softplus(nn.Dense(1)(nn.tanh(nn.Dense(24)(features))))


def loss(v: Array, b: Array, q: Array, z: Array, tau: Array, auction: qb.Auction) -> Array:
    """The paper's loss, and a price on large boosts, which would give the revenue away."""
    return -qb.soft_welfare(v, b, q, z, tau, auction) + 1e-5 * jnp.abs(z).sum()


def step(size: float, state: tuple, context: qb.Context, lots: qb.Lots) -> qb.RampOffer:
    """Boosts by worth, and charges winners their bids."""
    boosts = size * context.mean_money_per_value * (lots.values + lots.quality)
    return qb.RampOffer(boosts, soft_floors=jnp.inf)


rule = qb.BoostMethod(lambda size, context: (), step)
network = qb.Algorithm1(network=Wide(), loss=loss, optimiser=optax.adamw(0.003))
tuned = qb.Tunable(lambda size: rule.replace(params=size), {"size": (0, 4)})

if __name__ == "__main__":
    methods = {"network": network, "tuned": tuned}
    print(qb.compare(methods, baseline="first_price", impressions=5000))
