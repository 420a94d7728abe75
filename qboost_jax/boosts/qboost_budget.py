"""Budget-aware q-Boost: c-competitive in `μ v + q`, with μ forecast by a network.

When a tick opens, the network corrects dual descent's μ for each advertiser and says how hard to
boost it. Nothing but the projection runs per impression. The only past bids that it reads are
those behind γ.
"""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax.boosts import dual
from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.dual import Descent, Pacing
from qboost_jax.boosts.gradients import dense_product
from qboost_jax.boosts.projections import c_layer
from qboost_jax.support.pytrees import Tree

FEATURES = 20
_DESCENT_MU, _TIME, _HAS_HEADROOM = 0, 1, 8  # Places among the features.
_TIMES_OF_DAY = 48
_FIRST_GAIN = 16.0
_PRIOR_LISTINGS = 1.0


class Plan(NamedTuple):
    """The network's decisions for a tick, each `[..., advertisers]`."""

    multipliers: jax.Array
    gains: jax.Array


class Forecaster(nn.Module):
    """Shared by all advertisers, so it serves any number of them in any order."""

    width: int = 64
    training: bool = False

    @nn.compact
    def __call__(self, features: jax.Array, typical: int | None = None) -> Plan:
        """Maps `[..., advertisers, FEATURES]` to a plan; untrained, it returns descent's μ.

        If the advertisers are a sample, the first `typical` of them stand for the whole market.
        """
        dense = functools.partial(nn.Dense, dot_general=dense_product if self.training else None)
        descent_mu, time = features[..., _DESCENT_MU], features[..., _TIME]
        hour = jnp.round(time * _TIMES_OF_DAY).astype(jnp.int32) % _TIMES_OF_DAY
        daily = nn.Embed(_TIMES_OF_DAY, self.width, embedding_init=nn.initializers.zeros)(hour)
        x = nn.gelu(dense(self.width)(features) + daily)
        for _ in range(2):
            market = x[..., :typical, :].mean(axis=-2, keepdims=True)
            rivals = dense(self.width, use_bias=False)(market)
            x += nn.gelu(dense(self.width)(x) + rivals)
        out = dense(2, kernel_init=nn.initializers.zeros)(x)
        prior = jax.scipy.special.logit(jnp.clip(descent_mu, 0.1, 0.9))
        return Plan(nn.sigmoid(prior + out[..., 0]), _FIRST_GAIN * 2 ** (3 * jnp.tanh(out[..., 1])))


@jax.jit
def init_forecaster(key: jax.Array) -> Tree:
    """Fresh weights for `Forecaster`."""
    return Forecaster().init(key, jnp.zeros((1, FEATURES)))


class BudgetParams(NamedTuple):
    weights: Tree
    descent: Descent
    knobs: Tree  # `Knobs`, or `RampKnobs` in a policy of `ramp.py`


class BudgetState(NamedTuple):
    pacing: Pacing
    plan: Plan
    last_values: jax.Array  # [advertisers] mean value in the last tick
    features: jax.Array  # [advertisers, FEATURES] behind `plan`
    offered: jax.Array | None = None  # [2, advertisers] with lists: value and quality today


def _log_ratio(amount: jax.Array, unit: jax.Array, limit: float = 4.0) -> jax.Array:
    return jnp.clip(jnp.log(jnp.maximum(amount, TINY) / jnp.maximum(unit, TINY)), -limit, limit)


def _when_listed(now: Context, offered: jax.Array) -> tuple[Context, jax.Array]:
    """The means over the requests that list each advertiser, and how often that is beside others.

    One tick says little of a small advertiser, so both come from the whole day so far. A policy is
    not told counts; the quality on offer stands in for them, since it varies far less than value.
    """
    assert now.sparsity is not None
    value, quality = offered
    has_quality = now.quality_scale > 0
    listed = _PRIOR_LISTINGS + jnp.where(
        has_quality, quality / (now.quality_scale + TINY), value / (now.value_scale + TINY)
    )
    usual = _PRIOR_LISTINGS + now.sparsity.coverage * (now.impressions_before + now.impressions)
    means = now.replace(
        mean_values=(value + _PRIOR_LISTINGS * now.value_scale) / listed,
        mean_quality=jnp.zeros_like(quality) + now.quality_scale,
    )
    return means, listed / usual


def _features(
    descent: Descent, last: BudgetState, pacing: Pacing, now: Context, reach: jax.Array | None
) -> jax.Array:
    """Ratios only, so that a policy carries over to markets of another size."""
    room, left = dual.headroom(now), dual.impressions_left(descent.profile, now)
    fair_share = 3 * now.value_scale / len(room)  # Of one impression's winning value, roughly.
    if reach is not None:
        fair_share *= reach
    worth_scale = now.worth_scale
    last_mu = jnp.where(room > 0, last.plan.multipliers, 0)
    # A smooth maximum of what the rivals are worth: the level that an advertiser has to beat.
    worth = (last_mu * now.mean_values + now.mean_quality) / worth_scale
    contest = worth_scale * jnp.mean(jnp.abs(worth) ** 4) ** 0.25
    value_per_conversion = now.cpas / jnp.maximum(now.money_per_value, TINY)
    started = now.tick > 0
    columns = (
        pacing.multipliers,
        now.tick / now.ticks,
        2 * dual.traffic_gone(descent.profile, now.tick, now.ticks) - 1,
        _log_ratio(now.impressions, left) / 2 + 1,
        _log_ratio(room, fair_share * left),
        _log_ratio(room, fair_share * now.impressions, 7.0) / 2 - 1,
        now.share_of_budget(room),
        now.share_of_budget(now.remaining),
        room > 0,
        _log_ratio(now.mean_values, now.value_scale),
        _log_ratio(now.mean_values, contest),
        jnp.clip(now.mean_values / (contest + TINY), 0, 5) - 1,
        (now.mean_quality - now.mean_quality.mean()) / worth_scale * 3,
        now.quality_scale / worth_scale,
        _log_ratio(value_per_conversion, value_per_conversion.mean()) * 3,
        2 * last_mu - 1,
        started * _log_ratio(now.last_value_won + 0.05 * last.pacing.pace, last.pacing.pace) / 2,
        started * jnp.log1p(jnp.minimum(now.last_value_won / (pacing.pace + TINY), 50)),
        started * _log_ratio(now.mean_values, last.last_values, 2.0),
        _log_ratio(contest, worth_scale),
    )
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1).astype(jnp.float32)


def forecast(
    weights: Tree, features: jax.Array, typical: int | None = None, training: bool = False
) -> Plan:
    """The network's plan, with μ = 0 for advertisers that have no headroom left."""
    network = Forecaster(training=training)
    plan: Plan = network.apply(weights, features, typical)  # type: ignore[assignment]
    return plan._replace(multipliers=plan.multipliers * features[..., _HAS_HEADROOM])


def boosts(plan: Plan, context: Context, lots: Lots) -> jax.Array:
    """`(c + gain) × (μ v + q)` made c-competitive by Algorithm 2; gains are in units of bids."""
    worth = lots.of(plan.multipliers) * lots.values + lots.quality
    gains = lots.of(plan.gains) * context.boost_unit
    return c_layer(gains * worth, worth, context.c, lots.present)


def init(params: BudgetParams, context: Context) -> BudgetState:
    pacing = dual.start_pacing(params.descent, context)
    zeros = jnp.zeros_like(context.budgets)
    features = jnp.zeros((len(zeros), FEATURES), jnp.float32)
    offered = jnp.stack([zeros, zeros]) if context.sparsity else None
    return BudgetState(pacing, Plan(pacing.multipliers, zeros), zeros, features, offered)


def begin_tick(params: BudgetParams, state: BudgetState, context: Context) -> BudgetState:
    pacing = dual.descend(params.descent, state.pacing, context)
    offered, reach = state.offered, None
    if offered is not None:
        offered += context.impressions * jnp.stack([context.mean_values, context.mean_quality])
        context, reach = _when_listed(context, offered)
    features = _features(params.descent, state, pacing, context, reach)
    plan = forecast(params.weights, features)
    return BudgetState(pacing, plan, context.mean_values, features, offered)


@takes_candidates
def step(params: BudgetParams, state: BudgetState, context: Context, lots: Lots) -> Offer:
    plan = state.plan
    return params.knobs.offer(boosts(plan, context, lots), context, lots, lots.of(plan.multipliers))


def qboost_budget(params: BudgetParams) -> BoostMethod:
    """Its boosts are `strength × c`-competitive in `μ v + q`."""
    return BoostMethod(init, step, params, begin_tick=begin_tick)
