"""Theorem 2, and the smoothness that the regret proofs claim for the surrogate."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.welfare import soft_welfare
from qboost_jax.theory.check import Check, Instance, at_most, is_competitive, scores_follow_worth
from qboost_jax.theory.efficiency import play_auctions


def surrogate_gap(instance: Instance, tau: ArrayLike, c: ArrayLike = 0.0) -> Check:
    """Theorem 2: `0 ≤ welfare − soft welfare ≤ 2 m τ log n`; the slack is to the nearer end.

    The paper assumes only c-competitive boosts. Its proof also takes truthful bids and no budgets.
    """
    values, quality, bids, boosts, budgets = instance
    played, worth = play_auctions(instance), values + quality
    gap = played.welfare - soft_welfare(values, bids, quality, boosts, tau)
    check = at_most(
        gap,
        2 * len(values) * tau * jnp.log(values.shape[1]),
        is_competitive(boosts, worth, c),
        scores_follow_worth(bids + quality + boosts, worth) & jnp.all(played.won <= budgets),
    )
    return check._replace(slack=jnp.minimum(check.slack, gap))


def smoothness(instance: Instance, tau: ArrayLike, c: ArrayLike = 0.0) -> Check:
    """The claim that the surrogate is `1/τ`-smooth, tried on its Hessian at c-competitive boosts.

    What holds is `(r_max − r_min) / (2 τ²)`, so the claim needs `r_max − r_min ≤ 2 τ`.
    """

    def curvature(v: jax.Array, q: jax.Array, b: jax.Array, z: jax.Array) -> jax.Array:
        hessian = jax.hessian(lambda z: soft_welfare(v[None], b[None], q[None], z[None], tau))(z)
        return jnp.abs(jnp.linalg.eigvalsh(hessian)).max()

    worth = instance.values + instance.quality
    measured = jax.vmap(curvature)(*instance[:4]).max()
    assumed = is_competitive(instance.boosts, worth, c) & (jnp.asarray(tau) > 0)
    return at_most(measured, 1 / jnp.asarray(tau), assumed, jnp.ptp(worth, axis=1).max() <= 2 * tau)
