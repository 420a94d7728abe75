"""Trains the network of `qboost_budget` from hindsight.

A training day is played with the current weights and recorded. Afterwards the teacher gives each
tick's hindsight multipliers μ*, and the network takes one update per tick on two losses: the
squared error of its μ, on ticks replayed from recent days, and the budget-aware surrogate
`Σ softmax((b + q + z) / τ) (μ* v + q)` on that tick's recorded auctions.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qboost_jax.auction.formats import Auction
from qboost_jax.auction.offers import AnyOffer
from qboost_jax.auction.welfare import best_welfare, hard_exposure, soft_exposure
from qboost_jax.bidders.base import Today
from qboost_jax.boosts import qboost_budget
from qboost_jax.boosts.base import (
    BoostMethod,
    Cleared,
    Context,
    Lots,
    StepFn,
    TickFn,
    takes_candidates,
)
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.dual import Descent, headroom
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.qboost_budget import FEATURES, BudgetParams, BudgetState, Plan, forecast
from qboost_jax.boosts.ramp import RampKnobs, ramp_network
from qboost_jax.boosts.sample import Sample, empty_sample, record
from qboost_jax.learning.learner import ADAM, DayLoss, Schedule, TrainState, at_rate, descend
from qboost_jax.learning.teacher import rest_of_day_multipliers
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import draws, pytrees
from qboost_jax.support.pytrees import Tree

_SAMPLE_SIZE = 128
_REPLAY_ROWS = 2**18  # Advertiser-ticks remembered: 113 AuctionNet days.
_REPLAY_BATCH = 16
_TEACHER_WEIGHT = 20.0
_TAU_FACTOR = 4.0  # The boosts here are far steeper than a bid from the start.
_ROBUST_STEEPNESS = 16.0  # As steep as those boosts start.


class Lesson(NamedTuple):
    """Ticks to replay."""

    features: jax.Array  # [ticks, advertisers, FEATURES]
    multipliers: jax.Array  # [ticks, advertisers] from the teacher


def learn(state: TrainState, gradient: Tree) -> TrainState:
    return descend(at_rate(ADAM, state.schedule.rate(state.update)), state, gradient)


def remember(state: TrainState, day: Tree, batch: int, key: jax.Array) -> tuple[Tree, jax.Array]:
    """The memory with a day's lessons in it, and `[ticks, batch]` places in it to replay."""
    count, capacity = len(day.multipliers), len(state.memory.multipliers)
    rows = (state.update + jnp.arange(count)) % capacity
    known = jnp.minimum(state.update + count, capacity)
    return pytrees.put(state.memory, rows, day), jax.random.randint(key, (count, batch), 0, known)


class TickRecord(NamedTuple):
    context: Context
    state: BudgetState
    sample: Sample


class Recording(NamedTuple):
    """The explorer's state during a day."""

    state: BudgetState
    sample: Sample
    day: TickRecord  # [ticks, ...]


class ExplorerParams(NamedTuple):
    params: BudgetParams
    ticks: jax.Array  # [ticks] only its length is read


def _init(explorer: ExplorerParams, context: Context) -> Recording:
    state = qboost_budget.init(explorer.params, context)
    sample = empty_sample(context, _SAMPLE_SIZE)
    day = pytrees.zeros(TickRecord(context, state, sample), len(explorer.ticks))
    return Recording(state, sample, day)


@functools.cache
def recorded(step: StepFn, begin_tick: TickFn) -> tuple[StepFn, TickFn]:
    """Cached, because `jit` recognises a method by the identity of its functions."""

    @takes_candidates
    def play(explorer: ExplorerParams, now: Recording, context: Context, lots: Lots) -> AnyOffer:
        return step(explorer.params, now.state, context, lots)

    def begin(explorer: ExplorerParams, now: Recording, context: Context) -> Recording:
        return now._replace(state=begin_tick(explorer.params, now.state, context))

    return play, begin


def _observe(_: Tree, now: Recording, context: Context, cleared: Cleared) -> Recording:
    return now._replace(sample=record(now.sample, cleared))


def _end_tick(_: Tree, now: Recording, context: Context) -> Recording:
    day = pytrees.put(now.day, context.tick, TickRecord(context, now.state, now.sample))
    return Recording(now.state, optax.tree.zeros_like(now.sample), day)


def _loss(
    weights: Tree,
    learner: "BudgetLearner",
    tick: TickRecord,
    taught: jax.Array,
    replay: Lesson,
    tau: jax.Array,
    auction: Auction,
) -> tuple[jax.Array, DayLoss]:
    sample, context, auction = tick.sample, tick.context, tick.sample.auction(auction)
    features = jnp.vstack([tick.state.features[None], replay.features])
    plans = forecast(weights, features, training=True)
    plan = pytrees.take(plans, 0)
    scores = learner.scores(plan, context, sample)
    worth = taught[:, None] * sample.values + sample.quality
    best = best_welfare(worth, auction)
    soft = soft_exposure(scores, sample.active, tau * context.score_scale, auction)
    hard = hard_exposure(scores, sample.active, auction)
    report = DayLoss(*((best - (x * worth).sum()) / (best + TINY) for x in (soft, hard)))
    error = plans.multipliers[1:] - replay.multipliers
    return report.loss + _TEACHER_WEIGHT * jnp.mean(error**2), report


@dataclasses.dataclass(frozen=True)
class BudgetLearner:
    """Its `prior` is the `Descent` that the network starts from."""

    def first_knobs(self) -> Tree:
        """Those that training days are played with."""
        return Knobs()

    def first_params(self, key: jax.Array, prior: Descent | None = None) -> BudgetParams:
        """Without a `prior`, they only show the shapes."""
        descent = prior or Descent(jnp.zeros(0))
        return BudgetParams(qboost_budget.init_forecaster(key), descent, self.first_knobs())

    def scores(self, plan: Plan, context: Context, sample: Sample) -> jax.Array:
        """What the surrogate ranks by."""
        return sample.bids + sample.quality + qboost_budget.boosts(plan, context, sample.lots)

    def allowance(self, market: Market, context: Context, won: Today) -> jax.Array:
        """The value that the teacher may still give each advertiser; all `[ticks, advertisers]`."""
        return headroom(context)

    def start(self, market: Market, schedule: Schedule, prior: Descent, terms: Terms) -> TrainState:
        return self.fresh(market, schedule, prior, len(terms.counts), len(terms.budgets))

    def fresh(
        self, market: Market, schedule: Schedule, prior: Descent, ticks: int, advertisers: int
    ) -> TrainState:
        """With room to remember lessons on that many `advertisers`."""
        params = self.first_params(jax.random.key(market.seed_for("weights")), prior)
        rows = max(_REPLAY_ROWS // advertisers, ticks)
        memory = Lesson(jnp.zeros((rows, advertisers, FEATURES)), jnp.zeros((rows, advertisers)))
        optimiser, seed = ADAM.init(params.weights), market.seed_for("learning")
        return TrainState(params, optimiser, jnp.int32(0), seed, schedule, jnp.bool(True), memory)

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        params = ExplorerParams(state.params, terms.counts)
        method = self.method(state.params)
        step, begin_tick = recorded(method.step, method.begin_tick)
        return BoostMethod(_init, step, params, begin_tick, _observe, _end_tick, state.uses_quality)

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        ticks: TickRecord = day.method.day
        teacher_key, replay_key = jax.random.split(
            jax.random.key(draws.fold(state.seed, state.update))
        )
        taught = rest_of_day_multipliers(
            ticks.sample,
            ticks.context.impressions,
            self.allowance(market, ticks.context, Today.of(day.history)),
            ticks.state.plan.multipliers,
            market.auction,
            teacher_key,
        )
        lessons = Lesson(ticks.state.features, taught)
        memory, batches = remember(state, lessons, _REPLAY_BATCH, replay_key)

        def update(state: TrainState, row: tuple) -> tuple[TrainState, DayLoss]:
            tick, tick_taught, batch = row
            weights, schedule = state.params.weights, state.schedule
            tau = _TAU_FACTOR * schedule.tau(state.update)
            gradient, report = jax.grad(_loss, has_aux=True)(
                weights, self, tick, tick_taught, pytrees.take(memory, batch), tau, market.auction
            )
            return learn(state, gradient), report

        state, reports = jax.lax.scan(update, state.replace(memory=()), (ticks, taught, batches))
        return state.replace(memory=memory), jax.tree.map(jnp.mean, reports)

    def method(self, params: BudgetParams) -> BoostMethod:
        return qboost_budget.qboost_budget(params)


@dataclasses.dataclass(frozen=True)
class RampLearner(BudgetLearner):
    """Of `qboost_robust` in formats 1 to 5, whose checkpoints it carries on.

    Its surrogate leaves the bids out: with them, the network would learn to repay shading.
    """

    def first_knobs(self) -> Tree:
        return RampKnobs()

    def scores(self, plan: Plan, context: Context, sample: Sample) -> jax.Array:
        worth = plan.multipliers[:, None] * sample.values + sample.quality
        return _ROBUST_STEEPNESS * context.boost_unit * worth

    def allowance(self, market: Market, context: Context, won: Today) -> jax.Array:
        """The true headroom, which the network never sees, in units of today's estimates."""
        true, estimated = won.expected_conversions, won.estimated_conversions
        before = market.value_per_conversion(context.cpas) * (true.cumsum(axis=0) - true)
        # An advertiser who won little is taken to be overrated like the others.
        totals = [x.sum(axis=0) + 0.1 * x.sum(axis=0).mean() + TINY for x in (estimated, true)]
        return headroom(context.replace(value_won=before)) * totals[0] / totals[1]

    def method(self, params: BudgetParams) -> BoostMethod:
        return ramp_network(params)
