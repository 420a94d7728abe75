"""The training step as one would first write it in JAX: features last, `argsort`, `bernoulli`."""

import jax
import jax.numpy as jnp
import optax

from qboost_jax.cli.benchmarks.problem import DROPOUT, LEARNING_RATE, TAU, C, Problem
from qboost_jax.pytrees import Tree

OPTIMISER = optax.adam(LEARNING_RATE)


def loss(layers: Tree, tick: Problem, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The relative soft-max loss, and the auctions' scores."""
    values, quality, bids, budget_left, time = map(jnp.asarray, tick)
    worth, scale = values + quality, bids.mean() + quality.mean()
    centred = [(x - x.mean()) / worth.mean() for x in (values, quality)]
    x = jnp.stack(jnp.broadcast_arrays(*centred, budget_left, time), axis=-1)
    for depth, (kernel, bias) in enumerate(layers[:-1]):
        x = jax.nn.relu(x @ kernel.T + bias)
        if key is not None:
            x *= jax.random.bernoulli(jax.random.fold_in(key, depth), 1 - DROPOUT, x.shape) / (
                1 - DROPOUT
            )
    kernel, bias = layers[-1]
    raw = C * worth + scale * (jax.nn.softplus(x @ kernel.T + bias)[..., 0] + 0.01)

    order = jnp.argsort(worth, axis=1)
    slope = C * jnp.take_along_axis(worth, order, axis=1)
    ranked = jnp.take_along_axis(raw, order, axis=1).at[:, 0].set(0)
    boosts = jnp.put_along_axis(
        raw, order, slope + jax.lax.cummax(ranked - slope, axis=1), 1, inplace=False
    )
    scores = bids + quality + boosts
    return 1 - (jax.nn.softmax(scores / (TAU * scale)) * worth).sum() / worth.max(
        axis=1
    ).sum(), scores


@jax.jit
def step(layers: Tree, state: Tree, tick: Problem, key: jax.Array) -> Tree:
    """One update, and each advertiser's spend in the tick."""
    gradient, scores = jax.grad(loss, has_aux=True)(layers, tick, key)
    changes, state = OPTIMISER.update(gradient, state)
    winner, rows = scores.argmax(axis=1), jnp.arange(len(scores))
    second = scores.at[rows, winner].set(-jnp.inf).max(axis=1)
    price = jnp.maximum(second - (scores - tick.bids)[rows, winner], 0)
    return (
        optax.apply_updates(layers, changes),
        state,
        jax.ops.segment_sum(price, winner, scores.shape[1]),
    )
