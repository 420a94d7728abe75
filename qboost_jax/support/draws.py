"""Counter-based random numbers for the hot loop.

A seed is a `uint32` array, and a draw is a hash of a seed and a position. On a CPU, `jax.random`
compiles every call to a loop of its own, which doubled both the time of a day and its compilation;
this hash fuses into its neighbours. It is for simulation only. The mixing constants are those of
Wellons' `lowbias32`.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

_STRIDE = 0x9E3779B9


def _mix(bits: jax.Array) -> jax.Array:
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def fold(seed: ArrayLike, *positions: ArrayLike) -> jax.Array:
    """New random bits for each combination of `positions`, which broadcast."""
    bits = jnp.asarray(seed).astype(jnp.uint32)
    for position in positions:
        offset = (jnp.asarray(position).astype(jnp.uint32) + 1) * jnp.uint32(_STRIDE)
        bits = _mix(_mix(bits) + offset)
    return bits


def fold_in_loop(seed: jax.Array, positions: jax.Array) -> jax.Array:
    """`fold`, for many `positions` that stay the same while a loop changes `seed`.

    The seed is added first, so that XLA has no large array to compute once and read at every turn.
    """
    shift = _mix(seed) * jnp.uint32(pow(_STRIDE, -1, 2**32)) + 1
    return _mix((positions + shift) * jnp.uint32(_STRIDE))


def uniform(bits: jax.Array) -> jax.Array:
    """Turns the result of `fold` into a float strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(bits: jax.Array) -> jax.Array:
    """Turns the result of `fold` into a standard normal."""
    return 2**0.5 * jax.lax.erf_inv(2 * uniform(bits) - 1)
