"""Checks that the reference versions compute our loss and gradient, with dropout off."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from qboost_jax.auction.clearing import Outcome
from qboost_jax.auction.formats import SECOND_PRICE
from qboost_jax.boosts.base import Cleared, Lots
from qboost_jax.boosts.context import before_the_day
from qboost_jax.boosts.network import FEATURES, BoostNetwork
from qboost_jax.cli.benchmarks import plain_jax
from qboost_jax.cli.benchmarks.problem import TAU, C, Problem, layers
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.online import OnlineLearner
from qboost_jax.support.pytrees import Tree


def _ours(weights: Tree, tick: Problem) -> jax.Array:
    values, quality, bids, budget_left, _ = map(jnp.asarray, tick)
    context = before_the_day(jnp.ones_like(budget_left), budget_left, 1, False).replace(
        tick=tick.time,
        c=C,
        remaining=budget_left,
        value_scale=values.mean(),
        quality_scale=quality.mean(),
        bid_scale=bids.mean(),
    )
    everyone, zero = jnp.ones(values.T.shape, bool), jnp.int32(0)
    cleared = Cleared(
        Lots(values.T, quality.T, everyone, zero, zero, zero), bids.T, everyone, Outcome(zero, zero)
    )
    tau, ours = TAU * context.score_scale, OnlineLearner(Algorithm1(projection="algorithm2")).tuned
    loss, _ = ours.objective(weights, context, cleared, tau, SECOND_PRICE, None)
    return 1 + loss / (values + quality).max(axis=1).sum()


def disagreement(tick: Problem, with_torch: bool) -> dict[str, float]:
    """Each version's largest relative difference from ours, over the loss and the gradient."""
    # Gain 1, so that the network is far from flat and every layer carries gradient.
    weights = BoostNetwork(gain=1.0).init(jax.random.key(0), jnp.zeros((FEATURES, 1)))
    loss, gradient = jax.jit(jax.value_and_grad(_ours))(weights, tick)
    ours = ravel_pytree(layers(gradient))[0]
    plain = jax.jit(jax.value_and_grad(plain_jax.loss))
    others = {"plain JAX": plain(layers(weights), tick)}
    if with_torch:
        from qboost_jax.cli.benchmarks.torch_version import Trainer

        trainer = Trainer(layers(weights), chunk=48)
        value, _ = trainer.gradients(tick, dropout=False)
        others["PyTorch"] = value, [np.asarray(p.grad) for p in trainer.parameters]
    return {
        name: float(
            max(abs(value / loss - 1), np.abs(ravel_pytree(g)[0] - ours).max() / np.abs(ours).max())
        )
        for name, (value, g) in others.items()
    }
