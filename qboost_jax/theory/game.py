"""Projected OGD played through a sequence of bids: the setting of the regret claims."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import run_auction
from qboost_jax.auction.welfare import soft_welfare
from qboost_jax.boosts.projections import project_euclidean
from qboost_jax.theory.check import TOLERANCE, is_competitive, scores_follow_worth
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
    tau: jax.Array | float | None = None  # a constant; by default the paper's T^(-1/3)
    budgets: jax.Array | None = None  # [n] for all T rounds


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
    well_posed: jax.Array  # see `_is_well_posed`
    constant_tau: jax.Array
    scheduled_tau: jax.Array  # τ = T^(-1/3)
    liquid_shortfall: jax.Array  # of all rounds' liquid welfare from the optimum
    budgets_bind: jax.Array
    step_size: jax.Array
    moves: jax.Array  # [T, n] of the boosts, after the projection
    descends: jax.Array  # the bids never change, and the step is under 1 / the true smoothness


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


def _is_well_posed(game: Game, tau: ArrayLike, boosts: jax.Array, spend: jax.Array) -> jax.Array:
    """What all four claims assume: a compact c-competitive set that holds every iterate, a positive
    τ, and bids that are not negative and keep to the budgets."""
    worth = game.values + game.quality
    compact = (game.c >= 0) & (game.c * jnp.ptp(worth) <= game.cap) & jnp.isfinite(game.cap)
    inside = is_competitive(boosts, worth, game.c) & jnp.all(boosts <= game.cap * (1 + TOLERANCE))
    afforded = True if game.budgets is None else jnp.all(spend <= game.budgets)
    return compact & inside & (jnp.asarray(tau) > 0) & jnp.all(game.bids >= 0) & afforded


def _best_liquid_welfare(game: Game, budgets: jax.Array) -> jax.Array:
    """An advertiser is worth `v + q` a round until its budget is filled, and `q` from then on."""
    horizon = len(game.bids)
    rates = jnp.concatenate([game.values + game.quality, game.quality])
    rounds = jnp.concatenate([budgets / game.values, jnp.full_like(budgets, horizon)])
    order = jnp.argsort(-rates)
    filled = jnp.minimum(jnp.cumsum(jnp.fmin(rounds, horizon)[order]), horizon)
    return rates[order] @ jnp.diff(filled, prepend=0)


def play(game: Game) -> Played:
    """Runs projected OGD with the paper's step size."""
    values, quality, worth = game.values[None], game.quality[None], game.values + game.quality
    horizon, advertisers = game.bids.shape
    tau = ogd_temperature(horizon) if game.tau is None else game.tau
    room = jnp.maximum(game.cap - game.c * jnp.ptp(worth), 0)
    step_size = ogd_step_size(horizon, room * (advertisers - 1) ** 0.5, tau)
    optimiser = projected_ogd(step_size, game.cap)
    feasible_set = {"values": values, "quality": quality, "c": game.c}

    def loss(boosts: jax.Array, bids: jax.Array) -> jax.Array:
        return -soft_welfare(values, bids[None], quality, boosts, tau)

    def one_round(boosts: jax.Array, bids: jax.Array) -> tuple[jax.Array, tuple]:
        value, gradient = jax.value_and_grad(loss)(boosts, bids)
        change, _ = optimiser.update(gradient, optimiser.init(boosts), boosts, **feasible_set)
        moved = jnp.asarray(optax.apply_updates(boosts, change))
        return moved, (boosts[0], value, gradient[0], (moved - boosts)[0])

    first = project_euclidean(game.start[None], values, quality, game.c, game.cap)
    _, (boosts, losses, gradients, moves) = jax.lax.scan(one_round, first, game.bids)
    winner, price = run_auction(game.bids, quality, boosts)
    comparators = _comparators(worth, game.c, room)
    fixed = jax.vmap(jax.vmap(loss, (0, None)), (None, 0))(comparators[:, None], game.bids)
    lateness = tau / ogd_temperature(horizon) - 1
    holds, shortfalls = winner[:, None] == jnp.arange(advertisers), worth.max() - worth[winner]
    liquid, bind = shortfalls.sum(), jnp.bool(False)
    if game.budgets is not None:
        won = holds.sum(axis=0)
        reached = jnp.minimum(won * game.values, game.budgets).sum() + won @ game.quality
        liquid = _best_liquid_welfare(game, game.budgets) - reached
        bind = jnp.any(won * game.values > game.budgets)
    return Played(
        boosts,
        losses,
        gradients,
        shortfalls,
        comparators,
        fixed,
        worth,
        provable=scores_follow_worth(game.bids + quality + boosts, worth) & (lateness <= 1e-6),
        well_posed=_is_well_posed(game, tau, boosts, price @ holds),
        constant_tau=jnp.bool(game.tau is not None),
        scheduled_tau=jnp.abs(lateness) <= 1e-6,
        liquid_shortfall=liquid,
        budgets_bind=bind,
        step_size=step_size,
        moves=moves,
        descends=jnp.all(game.bids == game.bids[0]) & (step_size * jnp.ptp(worth) <= 2 * tau**2),
    )
