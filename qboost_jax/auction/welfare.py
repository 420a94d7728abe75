"""Liquid welfare and its differentiable surrogate."""

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import SECOND_PRICE, Auction, advertiser_major, rank


def liquid_welfare(
    winner: ArrayLike, values: ArrayLike, quality: ArrayLike, budgets: ArrayLike
) -> jax.Array:
    """`Σ_i min(B_i, Σ_j v_ij x_ij) + Σ_ij q_ij x_ij`, for `winner [m]` with -1 where unsold."""
    v, q = advertiser_major(values, quality)
    chex.assert_shape(jnp.asarray(winner), v.shape[1:])
    won = jnp.asarray(winner) == jnp.arange(len(v))[:, None]
    commercial = jnp.minimum(budgets, jnp.where(won, v, 0).sum(axis=1))
    return commercial.sum() + jnp.where(won, q, 0).sum(axis=1).sum()


def soft_exposure(
    scores: jax.Array, active: jax.Array, tau: ArrayLike, auction: Auction = SECOND_PRICE
) -> jax.Array:
    """Each advertiser's soft share of exposure, `[advertisers, impressions]`.

    One slot is the paper's soft-max of `scores / τ`. Each further slot is a soft-max again, with
    every advertiser weighted by the share of it that higher slots left over (the relaxed top-k
    of Xie and Ermon, 2019, with the weight outside the temperature). As τ → 0 the shares become
    the hard allocation.
    """
    nobody = jnp.finfo(scores.dtype).min
    logits = jnp.where(active, scores / tau, nobody)
    exposure = jnp.zeros_like(scores)
    filled = active.sum(axis=0)
    for slot, weight in enumerate(auction.weights):
        share = jnp.where(active & (filled > slot), jax.nn.softmax(logits, axis=0), 0)
        exposure += weight * share
        if slot + 1 < auction.slots:
            logits = jnp.where(active, _left_over(logits), nobody)
    return exposure


def _left_over(logits: jax.Array) -> jax.Array:
    """`logits + log(1 − softmax(logits))`, exact even when the leader's share rounds to 1.

    That sum leaves the leader level with the rest, however far ahead it was; counting the log
    twice puts it as far behind, so that a clear winner does not take a second slot.
    """
    leader, _ = rank(jax.lax.stop_gradient(logits), 1)
    leads = jnp.arange(len(logits))[:, None] == leader
    total = jax.nn.logsumexp(logits, axis=0)
    rest = jax.nn.logsumexp(jnp.where(leads, jnp.finfo(logits.dtype).min / 4, logits), axis=0)
    share = jnp.where(leads, 0, jnp.exp(logits - total))
    return logits + 2 * jnp.where(leads, rest - total, jnp.log1p(-jnp.minimum(share, 0.5)))


def hard_exposure(
    scores: jax.Array, active: jax.Array, auction: Auction = SECOND_PRICE
) -> jax.Array:
    """The exposure that ranking by `scores` gives, `[advertisers, impressions]`."""
    winner, _ = rank(jnp.where(active, scores, -jnp.inf), auction.slots)
    holds = winner[:, None] == jnp.arange(len(scores))[:, None]
    return (auction.exposure[:, None] * holds).sum(axis=0)


def soft_welfare(
    values: ArrayLike,
    bids: ArrayLike,
    quality: ArrayLike,
    boosts: ArrayLike,
    tau: ArrayLike,
    auction: Auction = SECOND_PRICE,
) -> jax.Array:
    """`Σ_ij softmax_i((b + q + z) / τ) (v + q)`: the paper's surrogate, which ignores budgets."""
    v, b, q, z = advertiser_major(values, bids, quality, boosts)
    return (soft_exposure(b + q + z, ~jnp.isnan(b), tau, auction) * (v + q)).sum()
