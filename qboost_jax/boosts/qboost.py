"""What goes into q-Boost's network, and what becomes of its output.

The paper feeds raw features and uses the raw output, as *literal* does here. Otherwise features are
normalised, and the output is scaled to the size of bids and added to `c·r`: the literal output
starts flatter than `c·r`, where a projection passes it little gradient.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import Context, Lots, Offer
from qboost_jax.boosts.context import share_of
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.projections import c_layer, euclidean_layer
from qboost_jax.support.pytrees import Tree

PROJECTIONS = ("algorithm2", "euclidean")
#: One of those, `none`, or a function with the arguments of `project_c_competitive`.
Projection: TypeAlias = str | Callable[..., jax.Array]


class QBoostParams(NamedTuple):
    weights: Tree
    knobs: Knobs


class Scales(NamedTuple):
    """The units of the network's inputs and output.

    Attributes:
      budget_unit: in which the literal network reads budgets. A small day's `size` here gives it
        the inputs of a full-size day.
      cap: on the Euclidean projection's boosts, in units of the output.
    """

    literal: bool = False
    budget_unit: float = 1.0
    cap: float | None = None

    def unit(self, context: Context) -> jax.Array | float:
        """Of the output and of τ, in money."""
        return 1.0 if self.literal else context.score_scale

    def features(self, context: Context, lots: Lots) -> jax.Array:
        """Value, quality, remaining budget and time: `[4, rows, impressions]`."""
        values, quality, budget = lots.values, lots.quality, lots.of(context.remaining)
        if not self.literal:
            values = (values - context.value_scale) / context.worth_scale
            quality = (quality - context.quality_scale) / context.worth_scale
            budget = share_of(budget, lots.of(context.budgets))
        elif self.budget_unit != 1:
            budget = budget / self.budget_unit
        time = context.tick / context.ticks
        return jnp.stack(jnp.broadcast_arrays(values, quality, budget, time))

    def project(self, how: Projection, raw: jax.Array, context: Context, lots: Lots) -> jax.Array:
        """Boosts `[rows, impressions]` for the network's output."""
        raw, worth, c = raw * self.unit(context), lots.values + lots.quality, context.c
        residual = raw - c * worth if self.literal else raw
        if callable(how):
            return how((residual + c * worth).T, lots.values.T, lots.quality.T, c).T
        if how == "euclidean":
            cap = jnp.inf if self.cap is None else self.cap * self.unit(context)
            return euclidean_layer(residual, worth, c, lots.present, cap)
        return raw if how == "none" else c_layer(residual, worth, c, lots.present)


@dataclasses.dataclass(frozen=True)
class Frozen:
    """The `step` of a trained network. Equal ones share their compiled programs."""

    algorithm: Any  # with `boosts(weights, context, lots)`

    takes_candidates = True

    def __call__(self, params: QBoostParams, state: Tree, context: Context, lots: Lots) -> Offer:
        def boosted() -> jax.Array:
            return self.algorithm.boosts(params.weights, context, lots)

        # Fitting for revenue tries settings without a boost, which need no network.
        unboosted = functools.partial(jnp.zeros_like, jax.eval_shape(boosted))
        boosts = jax.lax.cond(params.knobs.strength != 0, boosted, unboosted)
        return params.knobs.offer(boosts, context, lots)
