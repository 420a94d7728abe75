"""The training step in JAX's usual idiom: features last, `argsort`, `bernoulli`, `jax.grad`."""

import functools

import jax
import jax.numpy as jnp
import optax

from qboost_jax.cli.benchmarks.problem import DROPOUT, LEARNING_RATE, TAU, C, Problem
from qboost_jax.support.pytrees import Tree

OPTIMISER = optax.adam(LEARNING_RATE)


def _scores(layers: Tree, part: Problem, whole: Problem, key: jax.Array | None) -> jax.Array:
    """Of some impressions of the `whole` tick; a key turns dropout on."""
    values, quality, bids, budget_left, time = map(jnp.asarray, part)
    mean_value, mean_quality = whole.values.mean(), whole.quality.mean()
    worth, unit = values + quality, mean_value + mean_quality
    centred = [(values - mean_value) / unit, (quality - mean_quality) / unit]
    x = jnp.stack(jnp.broadcast_arrays(*centred, budget_left, time), axis=-1)
    for depth, (kernel, bias) in enumerate(layers[:-1]):
        x = jax.nn.relu(x @ kernel.T + bias)
        if key is not None:
            kept = jax.random.bernoulli(jax.random.fold_in(key, depth), 1 - DROPOUT, x.shape)
            x *= kept / (1 - DROPOUT)
    kernel, bias = layers[-1]
    raw = C * worth + whole.scale * (jax.nn.softplus(x @ kernel.T + bias)[..., 0] + 0.01)

    order = jnp.argsort(worth, axis=1)
    slope = C * jnp.take_along_axis(worth, order, axis=1)
    ranked = jnp.take_along_axis(raw, order, axis=1).at[:, 0].set(0)
    lifted = slope + jax.lax.cummax(ranked - slope, axis=1)
    return bids + quality + jnp.put_along_axis(raw, order, lifted, 1, inplace=False)


def _soft_welfare(layers: Tree, part: Problem, whole: Problem, key: jax.Array | None) -> jax.Array:
    shares = jax.nn.softmax(_scores(layers, part, whole, key) / (TAU * whole.scale))
    return (shares * (part.values + part.quality)).sum()


def loss(layers: Tree, tick: Problem) -> jax.Array:
    """The relative soft-max loss, without dropout."""
    return 1 - _soft_welfare(layers, tick, tick, None) / (tick.values + tick.quality).max(1).sum()


@functools.partial(jax.jit, static_argnames="chunk")
def step(layers: Tree, state: Tree, tick: Problem, key: jax.Array, chunk: int) -> Tree:
    """One update, and each advertiser's spend in the tick. `chunk` divides its impressions."""

    def one_chunk(row: tuple) -> tuple[Tree, jax.Array]:
        *arrays, key = row
        part = Problem._make((*arrays, *tick[3:]))
        scores = _scores(layers, part, tick, None)
        winner, rows = scores.argmax(axis=1), jnp.arange(chunk)
        second = scores.at[rows, winner].set(-jnp.inf).max(axis=1)
        price = jnp.maximum(second - (scores - part.bids)[rows, winner], 0)
        spend = jax.ops.segment_sum(price, winner, scores.shape[1])
        return jax.grad(_soft_welfare)(layers, part, tick, key), spend

    parts = [x.reshape(-1, chunk, x.shape[1]) for x in tick[:3]]
    each = jax.lax.map(one_chunk, (*parts, jax.random.split(key, len(parts[0]))))
    ascent, spend = jax.tree.map(lambda x: x.sum(axis=0), each)
    best = (tick.values + tick.quality).max(axis=1).sum()
    changes, state = OPTIMISER.update(optax.tree.scale(-1 / best, ascent), state)
    return optax.apply_updates(layers, changes), state, spend
