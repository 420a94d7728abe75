"""A fixed-size record of a tick's first impressions, for methods that fit on the past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import Cleared, Lots


class Sample(NamedTuple):
    """`[advertisers, size]` arrays; unused columns have nobody present."""

    values: jax.Array
    quality: jax.Array
    bids: jax.Array
    present: jax.Array
    active: jax.Array

    @property
    def lots(self) -> Lots:
        zero = jnp.int32(0)
        return Lots(self.values, self.quality, self.present, zero, zero, zero + 1)


def empty_sample(advertisers: int, size: int) -> Sample:
    """Room for `size` impressions. Like a chunk's width, `size` is a power of two."""
    zeros, nobody = (
        jnp.zeros((advertisers, size), jnp.float32),
        jnp.zeros((advertisers, size), bool),
    )
    return Sample(zeros, zeros, zeros, nobody, nobody)


def record(sample: Sample, cleared: Cleared) -> Sample:
    """Adds a chunk, if there is still room for it."""
    lots, size = cleared.lots, sample.values.shape[1]
    start = lots.index * lots.values.shape[1]
    new = Sample(lots.values, lots.quality, cleared.bids, lots.present, cleared.active)

    def write(kept: jax.Array, added: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(kept, added[:, :size], start, axis=1)

    return jax.lax.cond(start < size, lambda: jax.tree.map(write, sample, new), lambda: sample)
