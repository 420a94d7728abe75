"""Trains the network of `qboost_budget` where requests list their candidates.

A sample of impressions says nothing about most of very many advertisers, so this learner samples
advertisers instead, and follows each through all of its impressions. One advertiser hardly moves
such a market: with its rivals' μ as they were played, every impression has a least μ that wins it.
The teacher's μ* is the one at which the rest of the day just fills the advertiser's headroom.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from qboost_jax.auction.clearing import by_place, rank
from qboost_jax.auction.formats import Auction
from qboost_jax.bidders.base import Today
from qboost_jax.boosts import qboost_budget
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, takes_candidates
from qboost_jax.boosts.context import LARGEST_BUDGET, TINY
from qboost_jax.boosts.dual import Descent
from qboost_jax.boosts.qboost_budget import BudgetParams, BudgetState, forecast
from qboost_jax.learning.budget_learner import BudgetLearner, learn, recorded, remember
from qboost_jax.learning.learner import DayLoss, Schedule, TrainState
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import draws, pytrees
from qboost_jax.support.pytrees import Node, Tree

#: Advertisers followed in a day. The first are drawn evenly, and the rest by their budgets.
_FOLLOWED, _TYPICAL = 1024, 256
_STEPS = 32  # Of μ, from 0 to 1.
_REPLAY_BATCH = 4
_SOFTNESS = 0.5  # Of the surrogate in μ, relative to the schedule's τ.


class Lesson(NamedTuple):
    """Ticks to replay, each `[ticks, followed, ...]`."""

    features: jax.Array
    multipliers: jax.Array  # from the teacher
    weights: jax.Array  # the value within the advertiser's reach in a tick


class ExplorerParams(Node):
    params: BudgetParams
    ticks: jax.Array  # [ticks] only its length is read
    followed: jax.Array  # [followed] advertisers
    places: jax.Array  # [advertisers] in `followed`, or past its end
    auction: Auction = struct.field(pytree_node=False)


class TickRecord(NamedTuple):
    """Of the followed advertisers."""

    context: Context
    features: jax.Array
    gains: jax.Array  # [followed, _STEPS + 1] the value that each further step of μ would win


class Recording(NamedTuple):
    """The explorer's state during a day."""

    state: BudgetState
    gains: jax.Array  # of the open tick
    day: TickRecord  # [ticks, ...]
    followed: jax.Array


def least_multipliers(
    lots: Lots, multipliers: jax.Array, auction: Auction
) -> tuple[jax.Array, jax.Array]:
    """For each slot, the least μ with which each entry would reach it, and the value it adds."""
    worth = jnp.where(lots.present, multipliers * lots.values + lots.quality, -jnp.inf)
    holders, best = rank(worth, auction.slots + 1)
    row, steps = jnp.arange(len(worth))[:, None], auction.selling(lots.conditions.slots).steps

    def reach(ahead: jax.Array, slot: int) -> tuple[jax.Array, tuple]:
        ahead |= row == holders[slot]
        rival = jnp.maximum(jnp.where(ahead, best[slot + 1], best[slot]), 0)
        return ahead, ((rival - lots.quality) / (lots.values + TINY), steps[slot] * lots.values)

    return by_place(reach, jnp.zeros_like(lots.present), auction.slots)[1]


def filling_multipliers(gains: jax.Array, allowance: jax.Array) -> jax.Array:
    """The μ at which the ticks from each one on win its `allowance [ticks, advertisers]`."""
    steps = jnp.cumsum(gains[::-1], axis=0)[::-1]
    wanted = allowance[..., None] - (jnp.cumsum(steps, axis=-1) - steps)
    taken = jnp.where(wanted > 0, jnp.minimum(wanted / (steps + TINY), 1), 0)
    return taken[..., 1:].mean(axis=-1)


def _record(
    explorer: ExplorerParams, state: BudgetState, gains: jax.Array, context: Context
) -> TickRecord:
    own = jax.tree.map(lambda x: x[explorer.followed] if jnp.ndim(x) else x, context)
    return TickRecord(own, state.features[explorer.followed], gains)


def _init(explorer: ExplorerParams, context: Context) -> Recording:
    state = qboost_budget.init(explorer.params, context)
    gains = jnp.zeros((len(explorer.followed), _STEPS + 1), jnp.float32)
    day = pytrees.zeros(_record(explorer, state, gains, context), len(explorer.ticks))
    return Recording(state, gains, day, explorer.followed)


@takes_candidates
def _observe(
    explorer: ExplorerParams, now: Recording, context: Context, cleared: Cleared
) -> Recording:
    lots = cleared.lots
    least, value = least_multipliers(lots, lots.of(now.state.plan.multipliers), explorer.auction)
    place = jnp.broadcast_to(lots.of(explorer.places), least.shape)
    step = jnp.ceil(jnp.clip(least, 0, 2) * _STEPS).astype(jnp.int32)
    return now._replace(gains=now.gains.at[place, step].add(value, mode="drop"))


def _end_tick(explorer: ExplorerParams, now: Recording, context: Context) -> Recording:
    day = pytrees.put(now.day, context.tick, _record(explorer, now.state, now.gains, context))
    return now._replace(gains=jnp.zeros_like(now.gains), day=day)


def _shortfalls(
    multipliers: jax.Array, taught: jax.Array, gains: jax.Array, tau: jax.Array
) -> DayLoss:
    """The `Σ value × (μ* − least μ)` missed, softly and as played, over the best `Σ value × μ*`."""
    least = (jnp.arange(1, _STEPS + 1) - 0.5) / _STEPS
    surplus = gains[..., 1:] * (taught[..., None] - least)
    best, margin = jnp.maximum(surplus, 0).sum(), multipliers[..., None] - least
    won = (jax.nn.sigmoid(margin / tau), margin > 0)
    worth = (gains[..., 0] + jnp.where(surplus > 0, gains[..., 1:], 0).sum(axis=-1)) * taught
    return DayLoss(*((best - (share * surplus).sum()) / (worth.sum() + TINY) for share in won))


def _loss(weights: Tree, replay: Lesson) -> jax.Array:
    plan = forecast(weights, replay.features, _typical(replay.weights.shape[-1]), training=True)
    error = plan.multipliers - replay.multipliers
    return (replay.weights * error**2).sum() / (replay.weights.sum() + TINY)


def _typical(followed: int) -> int:
    return _TYPICAL if followed == _FOLLOWED else followed


def _follow(budgets: jax.Array, key: jax.Array) -> jax.Array:
    if len(budgets) < _FOLLOWED:
        return jnp.arange(len(budgets))
    even, by_size = jax.random.gumbel(key, (2, len(budgets)))
    size = jnp.log(jnp.clip(budgets, TINY, LARGEST_BUDGET)) / 2
    typical = jax.lax.top_k(even, _TYPICAL)[1]
    rest = jax.lax.top_k((by_size + size).at[typical].set(-jnp.inf), _FOLLOWED - _TYPICAL)[1]
    return jnp.concatenate([typical, rest])


@dataclasses.dataclass(frozen=True)
class WideLearner:
    """Trains the method of `learner`. How steeply `qboost_budget` boosts is left to its knobs."""

    learner: BudgetLearner

    def start(self, market: Market, schedule: Schedule, prior: Descent, terms: Terms) -> TrainState:
        followed = min(len(terms.budgets), _FOLLOWED)
        state = self.learner.fresh(market, schedule, prior, len(terms.counts), followed)
        features, multipliers = state.memory
        return state.replace(memory=Lesson(features, multipliers, jnp.zeros_like(multipliers)))

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        followed = _follow(terms.budgets, jax.random.key(draws.fold(state.seed, state.update, 1)))
        places = (
            jnp.full(len(terms.budgets), len(followed)).at[followed].set(jnp.arange(len(followed)))
        )
        params = ExplorerParams(state.params, terms.counts, followed, places, market.auction)
        method = self.method(state.params)
        step, begin_tick = recorded(method.step, method.begin_tick)
        return BoostMethod(_init, step, params, begin_tick, _observe, _end_tick, state.uses_quality)

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        ticks: TickRecord = day.method.day
        won = Today._make(x[:, day.method.followed] for x in Today.of(day.history))
        taught = filling_multipliers(
            ticks.gains, self.learner.allowance(market, ticks.context, won)
        )
        played = forecast(state.params.weights, ticks.features, _typical(taught.shape[1]))
        tau = _SOFTNESS * state.schedule.tau(state.update)
        report = _shortfalls(played.multipliers, taught, ticks.gains, tau)

        # An error in μ costs in proportion to the value that it wins or loses.
        stakes = ticks.gains[..., 1:].sum(axis=-1)
        lessons = Lesson(ticks.features, taught, stakes / (stakes.mean() + TINY))
        key = jax.random.key(draws.fold(state.seed, state.update))
        memory, batches = remember(state, lessons, _REPLAY_BATCH, key)

        def update(state: TrainState, batch: jax.Array) -> tuple[TrainState, None]:
            gradient = jax.grad(_loss)(state.params.weights, pytrees.take(memory, batch))
            return learn(state, gradient), None

        state, _ = jax.lax.scan(update, state.replace(memory=()), batches)
        return state.replace(memory=memory), report

    def method(self, params: BudgetParams) -> BoostMethod:
        return self.learner.method(params)
