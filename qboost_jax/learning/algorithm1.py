"""The paper's Algorithm 1: one gradient step a tick on the soft-max welfare.

The learner is itself a boost method whose state holds the weights, so the ordinary day loop
trains it: `observe` sums gradients over a tick's chunks and `end_tick` applies them.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qboost_jax.auction.clearing import Auction, of_winner, rank
from qboost_jax.auction.welfare import soft_exposure
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, Offer, takes_candidates
from qboost_jax.boosts.context import TINY
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.network import Network, init_network, raw_boosts
from qboost_jax.boosts.qboost import QBoost, QBoostParams
from qboost_jax.learning import sparse_backward
from qboost_jax.learning.learner import DayLoss, Schedule, TrainState, descend
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.tuning import EXACT_GRADIENTS, on_cpu


class Sums(NamedTuple):
    """Welfare summed over the impressions that carried gradient."""

    best: jax.Array
    soft: jax.Array
    hard: jax.Array


class Online(NamedTuple):
    """The explorer's state during a day."""

    train: TrainState
    gradient: Tree  # of this tick's loss so far
    tick_best: jax.Array
    day: Sums


def best_welfare(worth: jax.Array, auction: Auction) -> jax.Array:
    """The welfare of giving every slot to the advertiser worth the most."""
    _, top = rank(jnp.maximum(worth, 0), auction.slots)
    return (auction.exposure * jnp.maximum(top, 0)).sum()


def surrogate(
    weights: Tree,
    variant: QBoost,
    auction: Auction,
    context: Context,
    cleared: Cleared,
    tau: jax.Array,
    dropout_seed: jax.Array | None,
    network: Network = raw_boosts,
) -> jax.Array:
    """The soft welfare of one chunk under the network's boosts."""
    lots = cleared.lots
    boosts = variant.boosts(weights, context, lots, dropout_seed, network)
    scores = cleared.bids + lots.quality + boosts
    return (
        soft_exposure(scores, cleared.active, tau, auction) * (lots.values + lots.quality)
    ).sum()


@dataclasses.dataclass(frozen=True)
class Algorithm1:
    """Trains a `QBoost` variant.

    The literal variant follows the paper: plain gradient descent on the unscaled loss of every
    impression, `τ = T^(-1/3)`, and dropout left on in the auctions of training days. The others
    use Adam on the loss relative to the tick's best welfare, and follow the `Schedule`.

    Attributes:
      gradient_impressions: of each tick carry gradient, rounded up to whole chunks; 0 means all.
      given_tau: the literal variant takes the schedule's τ, in money, in place of `T^(-1/3)`.
    """

    variant: QBoost
    gradient_impressions: int = 256
    given_tau: bool = False

    @property
    def optimiser(self) -> optax.GradientTransformation:
        return optax.identity() if self.variant.literal else optax.scale_by_adam(eps=1e-6)

    @property
    def is_exact(self) -> bool:
        """Whether every impression carries gradient."""
        return self.variant.literal or not self.gradient_impressions

    @property
    def network(self) -> Network:
        """A sample's gradient keeps its order of sums: training would amplify another rounding."""
        sparse = self.is_exact and self.variant.project and on_cpu()
        return sparse_backward.raw_boosts if sparse and jax.device_count() == 1 else raw_boosts

    def start(self, market: Market, schedule: Schedule, prior: Tree, terms: Terms) -> TrainState:
        weights = init_network(jax.random.key(market.seed_for("weights")))
        optimiser, seed = self.optimiser.init(weights), market.seed_for("learning")
        params = QBoostParams(weights, Knobs())
        return TrainState(params, optimiser, jnp.int32(0), seed, schedule, jnp.bool(True))

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        method = _explorer(self, market.auction)
        return method.replace(params=state, uses_quality=state.uses_quality)

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        best, soft, hard = day.method.day
        return day.method.train, DayLoss(
            (best - soft) / (best + TINY), (best - hard) / (best + TINY)
        )

    def method(self, params: Tree) -> BoostMethod:
        return self.variant.method(params)


def _dropout_seed(train: TrainState, lots: Lots) -> jax.Array:
    return draws.fold(train.seed, train.update, lots.index)


def _init(train: TrainState, context: Context) -> Online:
    zero = jnp.float32(0)
    return Online(train, optax.tree.zeros_like(train.params.weights), zero, Sums(zero, zero, zero))


def _step(learner: Algorithm1, _: Tree, state: Online, context: Context, lots: Lots) -> Offer:
    variant, train = learner.variant, state.train
    seed = _dropout_seed(train, lots) if variant.literal else None
    return Offer(variant.boosts(state.train.params.weights, context, lots, seed, learner.network))


def _observe(
    learner: Algorithm1,
    auction: Auction,
    _: Tree,
    state: Online,
    context: Context,
    cleared: Cleared,
) -> Online:
    train, lots = state.train, cleared.lots
    variant, schedule, weights = learner.variant, train.schedule, train.params.weights

    def accumulate(state: Online) -> Online:
        if not variant.literal:
            tau = schedule.tau(train.update) * context.score_scale
        elif learner.given_tau:
            tau = schedule.tau(train.update)
        else:
            tau = jnp.float32(schedule.updates) ** (-1 / 3)
        soft, ascent = jax.value_and_grad(surrogate)(
            weights,
            variant,
            auction,
            context,
            cleared,
            tau,
            _dropout_seed(train, lots),
            learner.network,
        )
        worth = lots.values + lots.quality
        best = best_welfare(worth, auction)
        hard = (auction.exposure * of_winner(worth, cleared.outcome.winner)).sum()
        gradient = optax.tree.sub(state.gradient, ascent)
        day = optax.tree.add(state.day, Sums(best, soft, hard))
        return Online(train, gradient, state.tick_best + best, day)

    if learner.is_exact:
        return accumulate(state)
    # The sample depends on the traffic alone, so this stays a real branch when cells are vmapped.
    place = (lots.index - lots.sampled_from) % lots.chunks
    sampled = place * (lots.chunk_width or lots.values.shape[1]) < learner.gradient_impressions
    return jax.lax.cond(sampled, accumulate, lambda unchanged: unchanged, state)


def _end_tick(learner: Algorithm1, _: Tree, state: Online, context: Context) -> Online:
    train, gradient = state.train, state.gradient
    rate = jnp.asarray(train.schedule.learning_rate)
    if not learner.variant.literal:
        rate = train.schedule.rate(train.update)
        gradient = optax.tree.scale(1 / (state.tick_best + TINY), gradient)
    return _init(descend(learner.optimiser, train, gradient, rate), context)._replace(day=state.day)


@functools.cache
def _explorer(learner: Algorithm1, auction: Auction) -> BoostMethod:
    """Cached, because `jit` recognises a method by the identity of its functions."""
    step = takes_candidates(functools.partial(_step, learner))
    if learner.is_exact:
        step.tuning = EXACT_GRADIENTS  # type: ignore[attr-defined]
    return BoostMethod(
        _init,
        step,
        observe=takes_candidates(functools.partial(_observe, learner, auction)),
        end_tick=functools.partial(_end_tick, learner),
    )
