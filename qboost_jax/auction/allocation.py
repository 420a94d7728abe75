"""Allocates a market by `μ v + q`, which is all that the optimum's searches need of it."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.candidates import add_rows, holders_of, of_rows
from qboost_jax.auction.clearing import of_winner, per_advertiser, rank
from qboost_jax.auction.formats import Auction
from qboost_jax.support.precision import in_float32
from qboost_jax.support.tuning import SMALL_STEPS, tuned_jit


class Optimum(NamedTuple):
    """Bounds on the optimum, and the multipliers `[advertisers]` that give `upper`."""

    lower: float
    upper: float
    multipliers: np.ndarray


class Slab(NamedTuple):
    """Part of a market as `[chunks, rows, impressions]` arrays, padded with zeros."""

    values: jax.Array
    quality: jax.Array
    advertisers: jax.Array | None = None  # in the candidate layout
    slots: jax.Array | None = None  # [chunks, impressions] where they vary


class Won(NamedTuple):
    """Each `[chunks, slots, impressions]`; amounts count at their slot's exposure."""

    advertisers: jax.Array  # -1 where unsold
    values: jax.Array
    quality: jax.Array


def won_in(chunk: Slab, multipliers: jax.Array, auction: Auction) -> Won:
    """`winners` of one chunk."""
    worth = of_rows(multipliers, chunk.advertisers) * chunk.values + chunk.quality
    winner, _ = rank(jnp.where(worth >= 0, worth, -jnp.inf), auction.slots)
    exposure = auction.selling(chunk.slots).exposure
    amounts = (exposure * of_winner(array, winner) for array in chunk[:2])
    return Won(holders_of(winner, chunk.advertisers), *amounts)


@tuned_jit(SMALL_STEPS, static_argnames="auction")
def winners(slab: Slab, multipliers: jax.Array, auction: Auction) -> Won:
    """What ranking on `μ v + q` gives to whom."""
    return jax.lax.map(lambda chunk: won_in(chunk, multipliers, auction), slab)


@in_float32
@functools.partial(jax.jit, static_argnames="auction")
def allocate(slab: Slab, multipliers: jax.Array, auction: Auction) -> jax.Array:
    """The value and quality that it gives each of a few advertisers: `[chunks, advertisers, 2]`."""

    def one_chunk(chunk: Slab) -> jax.Array:
        holders, *won = won_in(chunk, multipliers, auction)
        return per_advertiser(jnp.stack(won, axis=-1), holders, len(multipliers))

    return jax.lax.map(one_chunk, slab)


def value_on_offer(slabs: Iterable[Slab], advertisers: int) -> np.ndarray:
    """To each advertiser, over all impressions."""
    total = np.zeros(advertisers)
    for slab in slabs:
        total += np.asarray(_offered(slab, advertisers), np.float64)
    return total


@in_float32
@functools.partial(jax.jit, static_argnums=1)
def _offered(slab: Slab, advertisers: int) -> jax.Array:
    if slab.advertisers is None:
        return slab.values.sum(axis=(0, 2))
    return add_rows(jnp.zeros(advertisers, jnp.float32), slab.values, slab.advertisers)
