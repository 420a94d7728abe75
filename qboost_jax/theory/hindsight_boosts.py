"""The budget-aware bound on a whole AuctionNet day, with that day's hindsight multipliers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.optimum import optimal_welfare
from qboost_jax.market.quality import MATCH_SPREAD, MEAN_MATCH, TOP_SCORE
from qboost_jax.market.traffic import Day
from qboost_jax.theory.check import Check, Instance
from qboost_jax.theory.efficiency import budget_aware_bound


def hindsight_checks(day: Day, strengths: Sequence[float], seed: int = 0) -> dict[float, Check]:
    """`z = c (μ* v + q)` for each `c`, with truthful bids, money units and static quality."""
    values, budgets = day.p_values * day.advertisers.cpas, day.advertisers.budgets
    match = np.random.default_rng(seed).normal(MEAN_MATCH, MATCH_SPREAD, values.shape)
    quality = 0.01 * values.mean() * (TOP_SCORE + np.clip(match, 0, TOP_SCORE))
    mu = optimal_welfare(values, quality, budgets).multipliers

    def check(c: float) -> Check:
        arrays = (values, quality, values, c * (mu * values + quality), budgets)
        return jax.jit(budget_aware_bound)(Instance(*map(jnp.float32, arrays)), mu, c)

    return {c: check(c) for c in strengths}
