"""Theorems 3 to 5 and Corollary 1, on a game that has been played.

These are O(·) claims, so only growth with T can refute them, which `rates` measures.
A checker's bound has the constant that docs/theory.md proves where `conditions_held`.
"""

import math

import jax
import jax.numpy as jnp

from qboost_jax.theory.check import Check, at_most
from qboost_jax.theory.game import Game as Game
from qboost_jax.theory.game import Played
from qboost_jax.theory.game import play as play


def _rate(played: Played, exponent: float) -> float:
    """`2 log n × T^exponent`: the only constant that the paper names is Theorem 2's."""
    horizon, advertisers = played.boosts.shape
    return 2 * math.log(advertisers) * horizon**exponent


def _check(played: Played, measured: jax.Array, bound: jax.Array | float) -> Check:
    return at_most(measured, bound, played.well_posed, played.provable)


def windowed_regret(played: Played, window: int | None = None) -> jax.Array:
    """Regret against the best fixed boosts of each window; by default `⌈T^(1/3)⌉` rounds long."""
    horizon = len(played.losses)
    window = window or math.ceil(horizon ** (1 / 3) - 1e-9)
    excess = played.losses[:, None] - played.comparator_losses
    padded = jnp.pad(excess, ((0, -horizon % window), (0, 0)))
    return padded.reshape(-1, window, excess.shape[1]).sum(axis=1).max(axis=1).sum()


def path_variation(played: Played) -> jax.Array:
    """`V_T = Σ ‖z*_t − z*_{t−1}‖` of each round's best boosts."""
    best = played.comparators[played.comparator_losses.argmin(axis=1)]
    return jnp.linalg.norm(jnp.diff(best, axis=0), axis=1).sum()


def static_regret(played: Played) -> Check:
    """Theorem 3: regret against the best fixed boosts is `O(T^(2/3))`."""
    return _check(played, windowed_regret(played, len(played.losses)), _rate(played, 2 / 3))


def gradient_norm(played: Played) -> Check:
    """Theorem 4: the mean of `‖∇f_t‖²` is `O(T^(-1/3))`. Its proof holds τ constant.

    The bound's constant is `n² / (top lead in r)`.
    """
    horizon, advertisers = played.boosts.shape
    runner_up, top = jnp.sort(played.worth)[-2:]
    bound = advertisers**2 * horizon ** (-1 / 3) / jnp.maximum(top - runner_up, 1e-20)
    measured = (played.gradients**2).sum(axis=1).mean()
    return at_most(measured, bound, played.well_posed & played.constant_tau, played.provable)


def projected_gradient_norm(played: Played) -> Check:
    """Theorem 4 for the part of the gradient that the feasible set lets through.

    With one loss in all rounds, each step gains half the step size times its square. The mean is
    then at most `2 (r_max − r_min) / (step size × T)`, which is the paper's rate.
    """
    step = jnp.maximum(played.step_size, 1e-10)
    measured = ((played.moves / step) ** 2).sum(axis=1).mean()
    bound = 2 * jnp.ptp(played.worth) / (step * len(played.moves))
    return at_most(measured, bound, played.well_posed & played.constant_tau, played.descends)


def welfare_gap(played: Played) -> Check:
    """Corollary 1: the mean shortfall from the best liquid welfare is `O(T^(-1/3))`."""
    return at_most(
        played.liquid_shortfall / len(played.losses),
        _rate(played, -1 / 3),
        played.well_posed & played.scheduled_tau,
        played.provable & ~played.budgets_bind,
    )


def dynamic_regret(played: Played) -> Check:
    """Theorem 5: regret against each round's best boosts is `O(T^(2/3) + V_T)`."""
    return _check(played, windowed_regret(played, 1), _rate(played, 2 / 3) + path_variation(played))
