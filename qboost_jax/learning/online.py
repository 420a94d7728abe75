"""Runs `Algorithm1` inside the ordinary day loop.

The learner is itself a boost method whose state holds the weights: `observe` sums gradients over a
tick's chunks, and `end_tick` applies them.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qboost_jax.auction.clearing import of_winner
from qboost_jax.auction.formats import Auction
from qboost_jax.auction.welfare import best_welfare
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, Offer, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.learning import sparse_backward
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.learner import DayLoss, Schedule, TrainState
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.tuning import EXACT_GRADIENTS, on_cpu


class Sums(NamedTuple):
    """Over the impressions that carried gradient."""

    best: jax.Array  # welfare
    soft: jax.Array
    hard: jax.Array
    loss: jax.Array


class Online(NamedTuple):
    """The explorer's state during a day."""

    train: TrainState
    gradient: Tree  # of this tick's loss so far
    tick: Sums
    day: Sums


@dataclasses.dataclass(frozen=True)
class OnlineLearner:
    """The literal network follows the paper: it takes the unscaled loss of every impression, and
    keeps dropout on in the auctions of training days. Others' loss is relative to the tick's best
    welfare.

    Attributes:
      gradient_impressions: of each tick carry gradient, rounded up to whole chunks; 0 means all.
      steady: the learning rate does not fall.
    """

    algorithm: Algorithm1
    gradient_impressions: int = 0
    steady: bool = True

    @property
    def tuned(self) -> Algorithm1:
        """The algorithm, with the sparse backward pass where that suits it."""
        ours = self.algorithm.network is None and self.algorithm.projection == "algorithm2"
        if ours and on_cpu() and jax.device_count() == 1:
            return dataclasses.replace(self.algorithm, network=sparse_backward.NETWORK)
        return self.algorithm

    def start(self, market: Market, schedule: Schedule, prior: Tree, terms: Terms) -> TrainState:
        params = self.algorithm.first_params(jax.random.key(market.seed_for("weights")))
        optimiser = self.algorithm.optimiser_at(0).init(params.weights)
        seed = market.seed_for("learning")
        return TrainState(params, optimiser, jnp.int32(0), seed, schedule, jnp.bool(True))

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        method = _explorer(self, market.auction)
        return method.replace(params=state, uses_quality=state.uses_quality)

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        best, soft, hard, _ = day.method.day
        return day.method.train, DayLoss(*((best - x) / (best + TINY) for x in (soft, hard)))

    def method(self, params: Tree) -> BoostMethod:
        return self.algorithm.method(params)


def _dropout_seed(train: TrainState, lots: Lots) -> jax.Array:
    return draws.fold(train.seed, train.update, lots.index)


def _init(train: TrainState, context: Context) -> Online:
    nothing = Sums(*jnp.zeros(4, jnp.float32))
    return Online(train, optax.tree.zeros_like(train.params.weights), nothing, nothing)


def _step(algorithm: Algorithm1, _: Tree, state: Online, context: Context, lots: Lots) -> Offer:
    seed = _dropout_seed(state.train, lots) if algorithm.scales.literal else None
    return Offer(algorithm.boosts(state.train.params.weights, context, lots, seed))


def _observe(
    learner: OnlineLearner,
    auction: Auction,
    _: Tree,
    state: Online,
    context: Context,
    cleared: Cleared,
) -> Online:
    algorithm, train, lots = learner.tuned, state.train, cleared.lots
    auction = auction.selling(lots.conditions.slots)

    def accumulate(state: Online) -> Online:
        tau = train.schedule.tau(train.update) * algorithm.scales.unit(context)
        (loss, soft), gradient = jax.value_and_grad(algorithm.objective, has_aux=True)(
            train.params.weights, context, cleared, tau, auction, _dropout_seed(train, lots)
        )
        worth = lots.values + lots.quality
        hard = (auction.exposure * of_winner(worth, cleared.outcome.winner)).sum()
        sums = Sums(best_welfare(worth, auction), soft, hard, loss)
        return Online(train, *optax.tree.add(state[1:], (gradient, sums, sums)))

    if not learner.gradient_impressions:
        return accumulate(state)
    # The sample depends on the traffic alone, so this stays a real branch when cells are vmapped.
    place = (lots.index - lots.sampled_from) % lots.chunks
    sampled = place * (lots.chunk_width or lots.values.shape[1]) < learner.gradient_impressions
    return jax.lax.cond(sampled, accumulate, lambda unchanged: unchanged, state)


def _end_tick(learner: OnlineLearner, _: Tree, state: Online, context: Context) -> Online:
    algorithm, train, schedule = learner.algorithm, state.train, state.train.schedule
    rate = jnp.asarray(schedule.learning_rate) if learner.steady else schedule.rate(train.update)
    scale = 1 if algorithm.scales.literal else 1 / (state.tick.best + TINY)
    gradient, loss = optax.tree.scale(scale, (state.gradient, state.tick.loss))
    return _init(algorithm.update(train, gradient, loss, rate), context)._replace(day=state.day)


@functools.cache
def _explorer(learner: OnlineLearner, auction: Auction) -> BoostMethod:
    """Cached, because `jit` recognises a method by the identity of its functions."""
    step = takes_candidates(functools.partial(_step, learner.tuned))
    if not learner.gradient_impressions:
        step.tuning = EXACT_GRADIENTS  # type: ignore[attr-defined]
    return BoostMethod(
        _init,
        step,
        observe=takes_candidates(functools.partial(_observe, learner, auction)),
        end_tick=functools.partial(_end_tick, learner),
    )
