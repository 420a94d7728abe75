"""Boosts in `μ v + q`, with each budget multiplier μ found by dual descent.

Liquid welfare stops counting an advertiser's value once it reaches the budget. So the budget that
matters here is the *headroom* `B − value won`, whatever the advertiser has paid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, light
from qboost_jax.boosts.context import LARGEST_BUDGET, TINY
from qboost_jax.boosts.knobs import Knobs


class Descent(NamedTuple):
    """Settings of the descent, all fitted on training days.

    Attributes:
      profile: `[points]` the share of a day's impressions gone by at evenly spaced times, from
        0 to 1. It is interpolated, so it serves any number of ticks.
      rate: how far μ moves after a tick that is off pace by a whole average tick.
      start: μ at the start of a day.
    """

    profile: jax.Array
    rate: jax.Array | float = 0.03
    start: jax.Array | float = 0.9


class Pacing(NamedTuple):
    multipliers: jax.Array  # [advertisers]
    pace: jax.Array  # [advertisers] value to win in this tick, to use the headroom evenly


def traffic_gone(profile: jax.Array, tick: jax.Array, ticks: jax.Array) -> jax.Array:
    """The share of a usual day's impressions that comes before `tick`."""
    return jnp.interp(tick / ticks, jnp.linspace(0, 1, len(profile)), profile)


def impressions_left(profile: jax.Array, context: Context) -> jax.Array:
    """A forecast of the impressions from this tick on, from today's volume so far."""
    gone = traffic_gone(profile, context.tick + 1, context.ticks)
    seen = context.impressions_before + context.impressions
    return context.impressions + seen * (1 - gone) / jnp.maximum(gone, 1e-6)


def headroom(context: Context) -> jax.Array:
    """Value that each advertiser can still add to liquid welfare; finite for any budget."""
    return jnp.clip(context.budgets - context.value_won, 0, LARGEST_BUDGET)


def start_pacing(descent: Descent, context: Context) -> Pacing:
    zeros = jnp.zeros_like(context.budgets)
    return Pacing(zeros + descent.start, zeros)


def descend(descent: Descent, last: Pacing, context: Context) -> Pacing:
    """`μ ← clip(μ − rate × (value won − pace) / (B / ticks), 0, 1)`; 0 without headroom."""
    room = headroom(context)
    per_tick = jnp.clip(context.budgets, TINY, LARGEST_BUDGET) / context.ticks
    moved = last.multipliers - descent.rate * (context.last_value_won - last.pace) / per_tick
    share = context.impressions / jnp.maximum(impressions_left(descent.profile, context), 1)
    return Pacing(jnp.where(room > 0, jnp.clip(moved, 0, 1), 0), room * share)


class DualParams(NamedTuple):
    descent: Descent
    knobs: Knobs


def _init(params: DualParams, context: Context) -> Pacing:
    return start_pacing(params.descent, context)


def _begin_tick(params: DualParams, state: Pacing, context: Context) -> Pacing:
    return descend(params.descent, state, context)


@light
def _step(params: DualParams, state: Pacing, context: Context, lots: Lots) -> Offer:
    return params.knobs.budget_aware_offer(lots.of(state.multipliers), context, lots)


def dual(descent: Descent, knobs: Knobs) -> BoostMethod:
    """`z = strength × (μ v + q)`, with reserves. Reads no bid."""
    return BoostMethod(_init, _step, DualParams(descent, knobs), begin_tick=_begin_tick)
