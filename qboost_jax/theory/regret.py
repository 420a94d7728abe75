"""Theorems 3 to 5 and Corollary 1, on projected OGD played through a sequence of bids.

These are O(·) claims. Each checker puts a constant in front of the rate, one that is provable when
scores follow worth, so a single violation shows little: the fitted exponents in `rates` decide.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qboost_jax.auction.clearing import run_auction
from qboost_jax.auction.welfare import soft_welfare
from qboost_jax.boosts.projections import project_euclidean
from qboost_jax.theory.check import Check, at_most, scores_follow_worth
from qboost_jax.theory.ogd import ogd_step_size, ogd_temperature, projected_ogd

_MOST_COMPARATORS = 256
_MOST_LEVELS = 17


class Game(NamedTuple):
    """One impression, auctioned T times. Only the bids change, so the feasible set is fixed."""

    values: jax.Array  # [n], n ≥ 2
    quality: jax.Array  # [n]
    bids: jax.Array  # [T, n]
    c: jax.Array | float
    cap: jax.Array | float  # on boosts; without it the set has no diameter
    start: jax.Array  # [n] projected to give the first boosts
    tau: jax.Array | float | None = None  # by default the paper's T^(-1/3)


class Played(NamedTuple):
    """Projected OGD's path through a game, beside a grid of fixed feasible boosts."""

    boosts: jax.Array  # [T, n]
    losses: jax.Array  # [T]
    gradients: jax.Array  # [T, n]
    shortfalls: jax.Array  # [T] of the hard welfare from the best advertiser's
    comparators: jax.Array  # [k, n]
    comparator_losses: jax.Array  # [T, k]
    worth: jax.Array  # [n]
    provable: jax.Array  # scores followed worth, and τ ≤ T^(-1/3)


def _comparators(worth: jax.Array, c: jax.Array | float, room: jax.Array) -> jax.Array:
    """Feasible boosts on a grid, with the top one at the cap, where it is always best."""
    middle = len(worth) - 2
    levels = max(
        k
        for k in range(2, _MOST_LEVELS + 1)
        if k == 2 or math.comb(k + middle - 1, middle) <= _MOST_COMPARATORS
    )
    steps = itertools.combinations_with_replacement(np.linspace(0, 1, levels), middle)
    residuals = jnp.array([(0, *step, 1) for step in steps])
    return c * (worth - worth.min()) + room * residuals[:, jnp.argsort(jnp.argsort(worth))]


def play(game: Game) -> Played:
    """Runs projected OGD with the paper's step size."""
    values, quality, worth = game.values[None], game.quality[None], game.values + game.quality
    horizon, advertisers = game.bids.shape
    tau = ogd_temperature(horizon) if game.tau is None else game.tau
    room = jnp.maximum(game.cap - game.c * jnp.ptp(worth), 0)
    optimiser = projected_ogd(
        ogd_step_size(horizon, room * (advertisers - 1) ** 0.5, tau), game.cap
    )
    feasible_set = {"values": values, "quality": quality, "c": game.c}

    def loss(boosts: jax.Array, bids: jax.Array) -> jax.Array:
        return -soft_welfare(values, bids[None], quality, boosts, tau)

    def one_round(boosts: jax.Array, bids: jax.Array) -> tuple[jax.Array, tuple]:
        value, gradient = jax.value_and_grad(loss)(boosts, bids)
        change, _ = optimiser.update(gradient, optimiser.init(boosts), boosts, **feasible_set)
        return jnp.asarray(optax.apply_updates(boosts, change)), (boosts[0], value, gradient[0])

    first = project_euclidean(game.start[None], values, quality, game.c, game.cap)
    _, (boosts, losses, gradients) = jax.lax.scan(one_round, first, game.bids)
    winner, _ = run_auction(game.bids, quality, boosts)
    comparators = _comparators(worth, game.c, room)
    fixed = jax.vmap(jax.vmap(loss, (0, None)), (None, 0))(comparators[:, None], game.bids)
    provable = scores_follow_worth(game.bids + quality + boosts, worth)
    provable &= tau <= ogd_temperature(horizon) * (1 + 1e-6)
    return Played(
        boosts, losses, gradients, worth.max() - worth[winner], comparators, fixed, worth, provable
    )


def _rate(played: Played, exponent: float) -> float:
    """`2 log n × T^exponent`: the only constant that the paper names is Theorem 2's."""
    horizon, advertisers = played.boosts.shape
    return 2 * math.log(advertisers) * horizon**exponent


def _check(played: Played, measured: jax.Array, bound: jax.Array | float) -> Check:
    return at_most(measured, bound, jnp.bool(True), played.provable)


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
    """Theorem 4: the mean of `‖∇f_t‖²` is `O(T^(-1/3))`; the constant is `n² / (top lead in r)`."""
    horizon, advertisers = played.boosts.shape
    runner_up, top = jnp.sort(played.worth)[-2:]
    bound = advertisers**2 * horizon ** (-1 / 3) / jnp.maximum(top - runner_up, 1e-20)
    return _check(played, (played.gradients**2).sum(axis=1).mean(), bound)


def welfare_gap(played: Played) -> Check:
    """Corollary 1: the mean shortfall from the optimal welfare is `O(T^(-1/3))`."""
    return _check(played, played.shortfalls.mean(), _rate(played, -1 / 3))


def dynamic_regret(played: Played) -> Check:
    """Theorem 5: regret against each round's best boosts is `O(T^(2/3) + V_T)`."""
    return _check(played, windowed_regret(played, 1), _rate(played, 2 / 3) + path_variation(played))
