"""Trains the network of `qboost_robust` by temporal differences.

μ is what one more unit of value adds to liquid welfare. At the end of a day that is plain: 1 if the
advertiser's budget is not full, and 0 if it is. At any earlier tick, the best μ is what the next
tick's is expected to be. So each tick is taught a mean of the later ticks' μ and of that outcome.
This needs no optimum and no sample of the auctions, and is the same in either layout.
"""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qboost_jax.boosts import qboost_robust
from qboost_jax.boosts.base import BoostMethod, Context
from qboost_jax.boosts.context import LARGEST_BUDGET, TINY
from qboost_jax.boosts.features import FEATURES
from qboost_jax.boosts.qboost_robust import DAILY, RobustParams
from qboost_jax.boosts.tariff import FULL_PRICE, Books, TariffKnobs, under_tariff
from qboost_jax.boosts.track import DAY, Track
from qboost_jax.learning.learner import (
    ADAM,
    DayLoss,
    LossNames,
    Schedule,
    TrainState,
    at_rate,
    descend,
)
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import draws, files, pytrees
from qboost_jax.support.pytrees import Tree

#: The weights that `family.py` trained, from which every training starts.
SHIPPED = Path(__file__).with_name("shipped.npz")
#: Advertiser-ticks drawn from each day, and the days that are remembered.
LESSONS, _MEMORY_DAYS = 1024, 64
_RECORDED = 2**16  # Advertiser-ticks of a day.
_BATCH = 256
_TRACE = 0.6  # λ: the weight of all that comes after the next tick.
_STAKE_EXPONENT = 0.75  # Under 1, so that a few large advertisers do not fill the lessons.
#: Knobs are fitted after training, so each day has its own. Prices are cut off at the full one.
_PRICES, _STRENGTHS = (0.65, 1.45), (16.0, 128.0)


class Lessons(NamedTuple):
    features: jax.Array  # [..., FEATURES]
    multipliers: jax.Array  # [...] to teach


class ExplorerParams(NamedTuple):
    own: RobustParams
    followed: jax.Array  # [followed] advertisers
    ticks: jax.Array  # [ticks] only its length is read

    @property
    def profile(self) -> jax.Array:
        return self.own.profile

    @property
    def knobs(self) -> TariffKnobs:
        return self.own.knobs


class Recording(NamedTuple):
    """Of the followed advertisers."""

    features: jax.Array  # [ticks, FEATURES, followed]
    multipliers: jax.Array  # [ticks, followed] as played
    followed: jax.Array


def _start(explorer: ExplorerParams, context: Context) -> Recording:
    ticks, count = len(explorer.ticks), len(explorer.followed)
    blank = (jnp.zeros(shape, jnp.float32) for shape in ((ticks, FEATURES, count), (ticks, count)))
    return Recording._make([*blank, explorer.followed])


def _plan(
    explorer: ExplorerParams, day: Recording, track: Track, context: Context
) -> tuple[Recording, jax.Array]:
    read, multipliers = qboost_robust.read_and_plan(explorer.own, track, context)
    row = (read[:, day.followed], multipliers[day.followed])
    return Recording._make([*pytrees.put(day[:2], context.tick, row), day.followed]), multipliers


def _follow(budgets: jax.Array, count: int, key: jax.Array) -> jax.Array:
    """The larger an advertiser, the likelier."""
    if len(budgets) <= count:
        return jnp.arange(len(budgets))
    size = jnp.log(jnp.clip(budgets, TINY, LARGEST_BUDGET)) / 4
    return jax.lax.top_k(size + jax.random.gumbel(key, budgets.shape), count)[1]


def targets(played: jax.Array, outcome: jax.Array) -> jax.Array:
    """For each tick of `played [ticks, n]`, the λ-weighted mean of what came after it."""

    def earlier(later: jax.Array, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _TRACE * later + (1 - _TRACE) * multipliers, later

    return jax.lax.scan(earlier, outcome, played, reverse=True)[1]


def lessons_of(market: Market, day: DayState, key: jax.Array) -> tuple[Lessons, DayLoss]:
    """`LESSONS` of an explorer's day, drawn by what was at stake.

    The outcome is in true values, which the network never sees. So it learns how far to trust the
    estimates of value won.
    """
    books: Books = day.method
    seen: Recording = books.planner
    budgets, lump = day.context.budgets, books.track.lump + TINY
    conversions, spend = day.history.expected_conversions.sum(0), day.history.spend.sum(0)
    value = market.value_per_conversion(day.context.cpas) * conversions
    room = jnp.minimum(budgets - value, (budgets - spend) / (day.context.money_per_value + TINY))
    # Of one more impression, only as much counts as there is room for.
    outcome = -jnp.expm1(-jnp.clip(room, 0, LARGEST_BUDGET) / lump)
    taught = targets(seen.multipliers, outcome[seen.followed])
    stakes = jnp.minimum(budgets, books.track.offered[DAY] + lump)[seen.followed] + TINY
    odds = (day.history.impressions[:, None] + TINY) * (stakes / stakes.max()) ** _STAKE_EXPONENT
    drawn = jax.random.choice(key, odds.size, (LESSONS,), p=odds.ravel() / odds.sum())
    tick, who = jnp.divmod(drawn, odds.shape[1])
    error = jnp.mean((taught - seen.multipliers)[tick, who] ** 2)
    wasted = jnp.maximum(value - budgets, 0).sum() / (value.sum() + TINY)
    return Lessons(seen.features[tick, :, who], taught[tick, who]), DayLoss(error, wasted)


def _loss(weights: Tree, lessons: Lessons) -> jax.Array:
    logits = qboost_robust.logits(weights, lessons.features)
    return optax.sigmoid_binary_cross_entropy(logits, lessons.multipliers).mean()


def rehearse(
    state: TrainState, lessons: Lessons, batches: jax.Array, daily: bool = True
) -> TrainState:
    """One update for each row of `batches`, which are places in `lessons`.

    Without `daily`, it learns nothing that is special to one time of day.
    """

    def update(state: TrainState, batch: jax.Array) -> tuple[TrainState, None]:
        gradient = jax.grad(_loss)(state.params.weights, pytrees.take(lessons, batch))
        if not daily:
            gradient["params"][DAILY] = optax.tree.zeros_like(gradient["params"][DAILY])
        return descend(at_rate(ADAM, state.schedule.rate(state.update)), state, gradient), None

    return jax.lax.scan(update, state, batches)[0]


def explorer_of(params: RobustParams, terms: Terms, key: jax.Array) -> BoostMethod:
    """Plays a day at random knobs, and records it for `lessons_of`."""
    knob_key, follow_key = jax.random.split(key)
    dear, strong = jax.random.uniform(knob_key, (2,))
    knobs = params.knobs._replace(
        price=jnp.minimum(_PRICES[0] + dear * (_PRICES[1] - _PRICES[0]), FULL_PRICE),
        strength=_STRENGTHS[0] * (_STRENGTHS[1] / _STRENGTHS[0]) ** strong,
    )
    followed = _follow(terms.budgets, max(_RECORDED // len(terms.counts), 1), follow_key)
    own = ExplorerParams(params._replace(knobs=knobs), followed, terms.counts)
    return under_tariff(_start, _plan, own)


@functools.cache
def shipped_weights() -> Tree:
    template = jax.eval_shape(qboost_robust.init_planner, jax.random.key(0))
    return files.read_tree(SHIPPED, template)[1]


@dataclasses.dataclass(frozen=True)
class RobustLearner:
    """Goes on from the shipped weights, in one market. Its `prior` is the traffic profile."""

    loss_names = LossNames("squared error of μ", "value won past budgets", "%")

    def first_params(self, key: jax.Array) -> RobustParams:
        """Fresh weights, and no profile."""
        return RobustParams(qboost_robust.init_planner(key), jnp.zeros(0), TariffKnobs())

    def start(
        self, market: Market, schedule: Schedule, prior: jax.Array, terms: Terms
    ) -> TrainState:
        params, rows = RobustParams(shipped_weights(), prior, TariffKnobs()), _MEMORY_DAYS * LESSONS
        memory = Lessons(jnp.zeros((rows, FEATURES)), jnp.zeros(rows))
        optimiser, seed = ADAM.init(params.weights), market.seed_for("learning")
        return TrainState(params, optimiser, jnp.int32(0), seed, schedule, jnp.bool(True), memory)

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        key = jax.random.key(draws.fold(state.seed, state.update, 1))
        return explorer_of(state.params, terms, key).replace(uses_quality=state.uses_quality)

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        lesson_key, replay_key = jax.random.split(
            jax.random.key(draws.fold(state.seed, state.update))
        )
        lessons, report = lessons_of(market, day, lesson_key)
        ticks = len(day.history.impressions)
        days = state.update // ticks
        rows = days % _MEMORY_DAYS * LESSONS + jnp.arange(LESSONS)
        memory = pytrees.put(state.memory, rows, lessons)
        known = jnp.minimum(days + 1, _MEMORY_DAYS) * LESSONS
        batches = jax.random.randint(replay_key, (ticks, _BATCH), 0, known)
        return rehearse(state.replace(memory=()), memory, batches).replace(memory=memory), report

    def method(self, params: RobustParams) -> BoostMethod:
        return qboost_robust.qboost_robust(params)
