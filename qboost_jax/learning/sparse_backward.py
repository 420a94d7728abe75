"""The boost network's exact gradient, from only the entries that have one.

Algorithm 2 is a running maximum, so it passes gradient to the entries that set a new maximum, and
exactly 0 to the rest. The backward pass gathers the former, and repeats their forward pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qboost_jax.auction.candidates import look_up
from qboost_jax.boosts import network
from qboost_jax.support import pytrees
from qboost_jax.support.pytrees import Tree

_TILE = 528  # Entries at a time. Rows whose length is a power of two would collide in the cache.
_GROUP = 32


def places_of(wanted: jax.Array, room: int) -> jax.Array:
    """The indices where `wanted`, in any order, and zeros up to `room`.

    `jnp.nonzero` takes a running sum over all entries, which is slow on a CPU.
    """
    grid = jnp.pad(wanted, (0, -len(wanted) % _GROUP)).reshape(_GROUP, -1)
    within = (np.tri(_GROUP, dtype=np.float32) @ grid.astype(jnp.float32)).astype(jnp.int32)
    ahead = pytrees.in_memory(jnp.cumsum(within[-1]) - within[-1], within[0, 0] >= 0)
    slots = jnp.where(grid, ahead + within - 1, room).ravel()
    indices = jnp.arange(grid.size, dtype=jnp.int32)
    return (
        jnp.zeros(room, jnp.int32).at[slots].set(indices, mode="drop", wrap_negative_indices=False)
    )


@jax.custom_vjp
def raw_boosts(weights: Tree, features: jax.Array, dropout_seed: jax.Array | None) -> jax.Array:
    """`network.raw_boosts`, differentiable in `weights` alone."""
    return network.raw_boosts(weights, features, dropout_seed)


def _forward(*inputs: Tree) -> tuple[jax.Array, tuple]:
    return network.raw_boosts(*inputs), inputs


def _backward(inputs: tuple, cotangent: jax.Array) -> tuple[Tree, None, None]:
    weights, features, seed = inputs
    features, cotangent = jnp.asarray(features).reshape(len(features), -1), cotangent.ravel()
    # Or XLA would compute it again in each of its uses.
    cotangent = pytrees.in_memory(cotangent, ~jnp.isneginf(cotangent[0]))
    wanted, total = cotangent != 0, len(cotangent)
    count = wanted.sum(dtype=jnp.float32 if total <= 2**24 else jnp.int32).astype(jnp.int32)
    places = places_of(wanted, total + -total % _TILE).reshape(-1, _TILE)

    def add_tile(tile: jax.Array, gradient: Tree) -> Tree:
        subset = network.Subset(places[tile], total)
        chosen = features.at[:, subset.places].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        used = tile * _TILE + jnp.arange(_TILE) < count
        _, pull_back = jax.vjp(lambda w: network.raw_boosts(w, chosen, seed, subset), weights)
        return optax.tree.add(
            gradient, *pull_back(jnp.where(used, look_up(cotangent, subset.places), 0))
        )

    tiles = -(-count // _TILE)
    return jax.lax.fori_loop(0, tiles, add_tile, optax.tree.zeros_like(weights)), None, None


raw_boosts.defvjp(_forward, _backward)
NETWORK = network.Network(network.init_network, raw_boosts)
