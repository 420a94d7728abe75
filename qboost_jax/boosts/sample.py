"""A fixed-size record of a tick's first impressions, for methods that fit on the past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import ids_of
from qboost_jax.auction.formats import Auction
from qboost_jax.boosts.base import Cleared, Context, Lots
from qboost_jax.support import pytrees

_LONGEST = 64  # Of a longer list, a sample keeps the candidates that are worth the most.


class Sample(NamedTuple):
    """`[rows, size]` arrays; unused columns have nobody present. Bids have their rank weights."""

    values: jax.Array
    quality: jax.Array
    bids: jax.Array
    present: jax.Array
    active: jax.Array
    advertisers: jax.Array | None = None  # in a market with candidate lists
    slots: jax.Array | None = None  # where they vary; the first row has them

    def auction(self, format: Auction) -> Auction:
        """`format`, with each impression's slots."""
        return format.selling(None if self.slots is None else self.slots[0])

    @property
    def lots(self) -> Lots:
        zero = jnp.int32(0)
        return Lots(self.values, self.quality, self.present, zero, zero, zero + 1, self.advertisers)


def empty_sample(context: Context, size: int) -> Sample:
    """Room for `size` impressions. Like a chunk's width, `size` is a power of two."""
    sparsity = context.sparsity
    shape = (len(context.budgets) if sparsity is None else min(sparsity.longest, _LONGEST), size)
    zeros, nobody = jnp.zeros(shape, jnp.float32), jnp.zeros(shape, bool)
    wanted = (sparsity, context.varying_slots)
    more = (jnp.zeros(shape, jnp.int32) if is_wanted else None for is_wanted in wanted)
    return Sample(zeros, zeros, zeros, nobody, nobody, *more)


def _with_rows(sample: Sample, rows: int) -> Sample:
    if len(sample.values) <= rows:
        return jax.tree.map(lambda x: jnp.pad(x, ((0, rows - len(x)), (0, 0))), sample)
    worth = jnp.where(sample.present, sample.values + sample.quality, -jnp.inf)
    best = jnp.sort(jax.lax.top_k(worth.T, rows)[1]).T
    return jax.tree.map(lambda x: jnp.take_along_axis(x, best, axis=0), sample)


def record(sample: Sample, cleared: Cleared, offset: jax.Array | int = 0) -> Sample:
    """Adds a chunk, if there is still room for it.

    With candidate lists, the tick's first impression goes to column `offset`, and the rest wrap.
    """
    lots, (rows, size) = cleared.lots, sample.values.shape
    start = lots.index * lots.values.shape[1]
    new = Sample(lots.values, lots.quality, cleared.weighted_bids, lots.present, cleared.competing)
    if sample.slots is not None:
        new = new._replace(slots=jnp.broadcast_to(lots.conditions.slots, lots.values.shape))
    if sample.advertisers is None:

        def write(kept: jax.Array, added: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(kept, added[:, :size], start, axis=1)

        return jax.lax.cond(start < size, lambda: jax.tree.map(write, sample, new), lambda: sample)

    height, width = shape = lots.values.shape
    new = new._replace(advertisers=jnp.broadcast_to(ids_of(lots.advertisers, height), shape))
    positions = start + jnp.arange(width) if lots.positions is None else lots.positions
    wanted = (positions < size) & lots.present.any(axis=0)
    columns = jnp.where(wanted, (positions + offset) % size, size)

    def scatter(sample: Sample) -> Sample:
        fitted = _with_rows(new, rows)
        return jax.tree.map(lambda x, y: x.at[:, columns].set(y, mode="drop"), sample, fitted)

    return pytrees.when(wanted.any(), scatter, sample)
