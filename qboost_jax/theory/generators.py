"""Maps points of the unit cube to small instances, so that one search serves every statement."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.projections import project_c_competitive
from qboost_jax.support import draws
from qboost_jax.theory.check import Instance
from qboost_jax.theory.game import Game

IMPRESSIONS, ADVERTISERS, HORIZON = 3, 3, 64
#: Enough coordinates for either kind of instance.
DIMENSIONS = 48


class Drawn(NamedTuple):
    """An instance with boosts c-competitive in `μ v + q`, and settings to try it under."""

    instance: Instance
    multipliers: jax.Array
    c: jax.Array
    tau: jax.Array


def _pieces(point: jax.Array, *shapes: tuple[int, ...]) -> Iterator[jax.Array]:
    start = 0
    for shape in shapes:
        size = jnp.zeros(shape).size
        yield point[start : start + size].reshape(shape)
        start += size


def draw_instance(point: jax.Array, truthful: bool, budgeted: bool, priced: bool = False) -> Drawn:
    """With `priced`, the multipliers are random; otherwise they are 1."""
    grid, row = (IMPRESSIONS, ADVERTISERS), (ADVERTISERS,)
    v, q, shade, raw, budgets, mu, (c, tau, xi, lowest, extra) = _pieces(
        point, *[grid] * 4, row, row, (5,)
    )
    values, quality, c = 0.01 + v, xi**2 * q, 6 * c**2
    bids = values if truthful else values * (1.2 * lowest + 4 * shade**3)
    mu = jnp.minimum(1.3 * mu, 1) if priced else jnp.ones_like(mu)
    raw = c * (mu * values + quality) + 2 * extra**2 * raw
    boosts = project_c_competitive(raw, mu * values, quality, c)
    budgets = 0.01 + 3 * budgets**2 if budgeted else jnp.full(row, jnp.inf)
    return Drawn(Instance(values, quality, bids, boosts, budgets), mu, c, 10 ** (3 * tau - 2.5))


def draw_game(
    point: jax.Array, truthful: bool, horizon: int = HORIZON, steady: bool = False
) -> Game:
    """Each advertiser bids a level of its own, from 0.25 to 4 times its value.

    There is noise around that level, unless the bids are `steady`.
    """
    row = (ADVERTISERS,)
    v, q, level, start, (c, room, noise, seed) = _pieces(point, row, row, row, row, (4,))
    values, quality, c = 0.1 + 2 * v, 0.5 * q, 2 * c**2
    bits = draws.fold(seed * 2**20, jnp.arange(horizon)[:, None], jnp.arange(ADVERTISERS))
    ratios = jnp.exp(2.8 * (level - 0.5) + 0.5 * (not steady) * noise * draws.normal(bits))
    cap = c * jnp.ptp(values + quality) + 0.5 + 8 * room
    return Game(
        values, quality, values * (jnp.ones_like(ratios) if truthful else ratios), c, cap, start
    )
