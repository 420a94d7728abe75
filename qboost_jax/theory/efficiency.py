"""Theorem 1, Proposition 1, and their budget-aware counterpart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import run_auction
from qboost_jax.auction.guarantees import competitive_c, efficiency_bound
from qboost_jax.auction.welfare import liquid_welfare
from qboost_jax.errors import InputError
from qboost_jax.theory.check import (
    Check,
    Instance,
    at_least,
    at_most,
    competitiveness,
    is_competitive,
)

_MOST_ALLOCATIONS = 100_000


class Played(NamedTuple):
    """An instance's auctions, with nobody stopped by a budget."""

    welfare: jax.Array
    won: jax.Array  # [n] value
    gamma: jax.Array
    within_limits: jax.Array  # nobody pays more than their budget or the value that they won


def play_auctions(instance: Instance) -> Played:
    values, quality, bids, boosts, budgets = instance
    winner, price = run_auction(bids, quality, boosts)
    holds = winner[:, None] == jnp.arange(len(budgets))
    won, spend = (holds * values).sum(axis=0), (holds * price[:, None]).sum(axis=0)
    return Played(
        welfare=liquid_welfare(winner, values, quality, budgets),
        won=won,
        gamma=jnp.where(values > 0, bids / jnp.where(values > 0, values, 1), jnp.inf).min(),
        within_limits=jnp.all(spend <= jnp.minimum(budgets, won) * (1 + 1e-6))
        & (quality >= 0).all(),
    )


def best_allocation(instance: Instance) -> jax.Array:
    """The paper's optimum, over whole impressions, by trying every allocation."""
    impressions, advertisers = instance.values.shape
    if advertisers**impressions > _MOST_ALLOCATIONS or impressions > 30:
        raise InputError("too large to enumerate; pass optimum=qb.optimal_welfare(...).upper")
    winners = np.indices((advertisers,) * impressions).reshape(impressions, -1).T
    welfare = jax.vmap(liquid_welfare, (0, None, None, None))
    return welfare(winners, instance.values, instance.quality, instance.budgets).max()


def _efficiency(instance: Instance, played: Played, optimum: ArrayLike | None) -> jax.Array:
    best = best_allocation(instance) if optimum is None else jnp.asarray(optimum)
    return jnp.where(best > 0, played.welfare / best, 1)


def efficiency_theorem(instance: Instance, c: ArrayLike, optimum: ArrayLike | None = None) -> Check:
    """Theorem 1: c-competitive boosts give efficiency `(c + g) / (c + g + 1)`, `g = min(γ, 1)`.

    The paper assumes that bidders keep their budget and ROI limits. It also needs that nobody wins
    more value than their budget.
    """
    played = play_auctions(instance)
    competitive = is_competitive(instance.boosts, instance.values + instance.quality, c)
    return at_least(
        _efficiency(instance, played, optimum),
        efficiency_bound(c, played.gamma),
        competitive & played.within_limits,
        jnp.all(played.won <= instance.budgets),
    )


def boost_bound(instance: Instance, eta: ArrayLike, optimum: ArrayLike | None = None) -> Check:
    """Proposition 1 as q-Boost uses it: boosts that are `c(η, γ)`-competitive give efficiency η."""
    theorem = efficiency_theorem(
        instance, competitive_c(eta, play_auctions(instance).gamma), optimum
    )
    return at_least(theorem.measured, eta, theorem.assumptions_held, theorem.conditions_held)


def boost_necessity(instance: Instance, eta: ArrayLike, optimum: ArrayLike | None = None) -> Check:
    """Whether this one instance needs `c(η, γ)`-competitive boosts for efficiency η.

    Most do not, which says nothing against Proposition 1: see `worst_case_necessity`.
    """
    played = play_auctions(instance)
    return at_least(
        competitiveness(instance.boosts, instance.values + instance.quality),
        competitive_c(eta, played.gamma),
        played.within_limits & (_efficiency(instance, played, optimum) >= eta),
        jnp.bool(False),
    )


def worst_case(c: ArrayLike, gamma: ArrayLike = 1.0, epsilon: float = 1e-5) -> Instance:
    """An equilibrium whose efficiency is within about `epsilon` of Theorem 1's bound.

    The first advertiser wins a value of 1 for nothing, and spends that slack on an impression worth
    `epsilon` to it and `1 / (c + γ)` to the second. It needs `γ ≤ 1` and `c + γ > 0`.
    """
    values = jnp.array([[1, 0], [epsilon, 1 / (jnp.asarray(c) + gamma)]])
    bids, boosts = values * jnp.array([2 / epsilon, gamma]), (values - values.min(1)[:, None]) * c
    return Instance(values, jnp.zeros_like(values), bids, boosts, jnp.full(2, jnp.inf))


def worst_case_necessity(eta: ArrayLike, gamma: ArrayLike, c: ArrayLike) -> Check:
    """Proposition 1 as a rule for a guarantee: under `c(η, γ)`, some market falls short of η."""
    theorem = efficiency_theorem(worst_case(c, gamma), c)
    weaker = theorem.conditions_held & (c < competitive_c(eta, gamma))
    return at_most(theorem.measured, eta, weaker, weaker)


def budget_aware_bound(
    instance: Instance, multipliers: ArrayLike, c: ArrayLike, with_imbalance: bool = True
) -> Check:
    """Competitive in `μ v + q` gives `welfare ≥ (c + g)/(c + g + 1) × (upper − imbalance)`.

    `upper` is the dual bound at μ, which for hindsight multipliers is the optimum. The imbalance,
    `Σ μ (won − B)⁺ + (1 − μ) (B − won)⁺`, is 0 when every advertiser with `0 < μ < 1` wins exactly
    its budget. Budgets may bind. Both sides are returned as shares of `upper`.
    """
    mu, played = jnp.asarray(multipliers), play_auctions(instance)
    worth = mu * instance.values + instance.quality
    budgets = jnp.where(mu < 1, instance.budgets, 0)  # An unlimited budget has μ = 1.
    upper = worth.max(axis=1).sum() + ((1 - mu) * budgets).sum()
    over = jnp.maximum(played.won - instance.budgets, 0)
    under = jnp.maximum(budgets - played.won, 0)
    imbalance = (mu * over + (1 - mu) * under).sum() / upper
    return at_least(
        played.welfare / upper,
        efficiency_bound(c, played.gamma) * (1 - with_imbalance * imbalance),
        is_competitive(instance.boosts, worth, c)
        & played.within_limits
        & jnp.all((mu >= 0) & (mu <= 1)),
        with_imbalance | (imbalance <= 0),
    )
