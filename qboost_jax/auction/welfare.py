"""Liquid welfare and its differentiable surrogate."""

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import advertiser_major, by_place, of_winner, rank
from qboost_jax.auction.formats import SECOND_PRICE, Auction
from qboost_jax.support.precision import broadcasting


@broadcasting
def liquid_welfare(
    winner: ArrayLike, values: ArrayLike, quality: ArrayLike, budgets: ArrayLike
) -> jax.Array:
    """`Σ_i min(B_i, Σ_j v_ij x_ij) + Σ_ij q_ij x_ij`, for `winner [m]` with -1 where unsold."""
    v, q = advertiser_major(values, quality)
    chex.assert_shape(jnp.asarray(winner), v.shape[1:])
    won = jnp.asarray(winner) == jnp.arange(len(v))[:, None]
    commercial = jnp.minimum(budgets, jnp.where(won, v, 0).sum(axis=1))
    return commercial.sum() + jnp.where(won, q, 0).sum(axis=1).sum()


def best_welfare(worth: jax.Array, auction: Auction) -> jax.Array:
    """Of giving every slot to the advertiser worth the most; `[advertisers, impressions]`."""
    _, top = rank(jnp.maximum(worth, 0), auction.slots)
    return (auction.exposure * jnp.maximum(top, 0)).sum()


def soft_exposure(
    scores: jax.Array, active: jax.Array, tau: ArrayLike, auction: Auction = SECOND_PRICE
) -> jax.Array:
    """Each advertiser's soft share of exposure, `[advertisers, impressions]`.

    Slot `k` is shared by `softmax(−|k-th highest score − score| / τ)`: SoftSort (Prillo and
    Eisenschlos, 2020). For the top slot that is the paper's soft-max, and as τ → 0 the shares
    become the hard allocation.
    """

    def shares(logits: jax.Array) -> jax.Array:
        return jax.nn.softmax(jnp.where(active, logits / tau, jnp.finfo(scores.dtype).min), axis=0)

    scores = jnp.where(active, scores, 0)
    weights = auction.exposure.astype(scores.dtype)
    exposure = weights[0] * shares(scores)
    if auction.slots > 1:
        holders, _ = rank(jnp.where(active, jax.lax.stop_gradient(scores), -jnp.inf), auction.slots)
        levels = of_winner(scores, holders)

        def add_slot(exposure: jax.Array, above: int) -> tuple[jax.Array, None]:
            weight, holder, level = (x[above + 1] for x in (weights, holders, levels))
            return exposure + weight * (holder >= 0) * shares(-jnp.abs(level - scores)), None

        exposure, _ = by_place(add_slot, exposure, auction.slots - 1)
    return jnp.where(active, exposure, 0)


def hard_exposure(
    scores: jax.Array, active: jax.Array, auction: Auction = SECOND_PRICE
) -> jax.Array:
    """The exposure that ranking by `scores` gives, `[advertisers, impressions]`."""
    winner, _ = rank(jnp.where(active, scores, -jnp.inf), auction.slots)
    holds = winner[:, None] == jnp.arange(len(scores))[:, None]
    return (auction.exposure[:, None] * holds).sum(axis=0)


@broadcasting
def soft_welfare(
    values: ArrayLike,
    bids: ArrayLike,
    quality: ArrayLike,
    boosts: ArrayLike,
    tau: ArrayLike,
    auction: Auction = SECOND_PRICE,
) -> jax.Array:
    """`Σ_ij softmax_i((b + q + z) / τ) (v + q)`: the paper's surrogate, which ignores budgets.

    An advertiser whose bid is NaN takes no part.
    """
    v, b, q, z = advertiser_major(values, bids, quality, boosts)
    return (soft_exposure(b + q + z, ~jnp.isnan(b), tau, auction) * (v + q)).sum()
