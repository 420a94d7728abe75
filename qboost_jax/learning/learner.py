"""What every trainable method provides, and the schedules they share."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.market.blocks import Terms
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support.pytrees import Node, Tree

#: The direction of a step, for `at_rate`.
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())


class Schedule(NamedTuple):
    """Settings of one training run; all traced.

    Attributes:
      updates: in the whole run, one a tick.
      learning_rate: at the start; it follows a cosine down to 5% of that.
      tau_start, tau_end: the temperature falls geometrically between them. They are relative to
        the size of a score without a boost.
    """

    updates: jax.Array | int
    learning_rate: jax.Array | float
    tau_start: jax.Array | float
    tau_end: jax.Array | float

    def rate(self, update: jax.Array) -> jax.Array:
        decay = optax.cosine_decay_schedule(1.0, decay_steps=1, alpha=0.05)
        return jnp.asarray(self.learning_rate * decay(update / self.updates))

    def tau(self, update: jax.Array) -> jax.Array:
        progress = jnp.minimum(update / self.updates, 1)
        return self.tau_start * (self.tau_end / self.tau_start) ** progress


class TrainState(Node):
    """All that a run carries from one day to the next."""

    params: Tree  # of the method being trained: a named tuple with `weights` and `knobs`
    optimiser: optax.OptState
    update: jax.Array  # [] updates so far
    seed: jax.Array  # [] of dropout and replay
    schedule: Schedule
    uses_quality: jax.Array
    memory: Tree = ()  # whatever else the learner keeps


class DayLoss(NamedTuple):
    """Two shares, over a training day: what training lowers, and what that stands in for."""

    loss: jax.Array
    gap: jax.Array


class LossNames(NamedTuple):
    """What a `DayLoss` holds; by default, shortfalls from each impression's best advertiser."""

    loss: str = "soft-max loss"
    gap: str = "hard allocation"
    unit: str = "welfare lost, % of the best"


class Learner(Protocol):
    """A trainable method. Instances are hashable, and their functions pure."""

    def __hash__(self) -> int: ...

    def start(self, market: Market, schedule: Schedule, prior: Tree, terms: Terms) -> TrainState:
        """Fresh weights, given what was fitted beforehand and the terms of the first day."""

    def explorer(self, market: Market, state: TrainState, terms: Terms) -> BoostMethod:
        """The method that plays a training day."""

    def absorb(
        self, market: Market, state: TrainState, day: DayState
    ) -> tuple[TrainState, DayLoss]:
        """The state after that day."""

    def method(self, params: Tree) -> BoostMethod:
        """The trained method."""


def at_rate(
    direction: optax.GradientTransformation, rate: jax.Array | float
) -> optax.GradientTransformation:
    """A whole optimiser with the state of `direction` alone, since `rate` is traced."""

    def update(gradient: Tree, state: optax.OptState, params: Tree = None) -> tuple:
        step, state = direction.update(gradient, state, params)
        return optax.tree.scale(-rate, step), state

    return optax.GradientTransformation(direction.init, update)


def descend(
    optimiser: optax.GradientTransformation, state: TrainState, gradient: Tree, **extra: jax.Array
) -> TrainState:
    """One optax update of the weights. An optimiser that has no use for `extra` ignores it."""
    weights, update = state.params.weights, optax.with_extra_args_support(optimiser).update
    step, optimiser_state = update(gradient, state.optimiser, weights, **extra)
    params = state.params._replace(weights=optax.apply_updates(weights, step))
    return state.replace(params=params, optimiser=optimiser_state, update=state.update + 1)
