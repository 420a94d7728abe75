"""q-Boost: the paper's network followed by its c-competitive layer."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, no_state
from qboost_jax.boosts.context import share_of
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.network import Network, raw_boosts
from qboost_jax.boosts.projections import c_layer
from qboost_jax.support.pytrees import Tree


class QBoostParams(NamedTuple):
    weights: Tree
    knobs: Knobs


@dataclasses.dataclass(frozen=True)
class QBoost:
    """One variant of q-Boost; calling it is the method's `step`.

    Attributes:
      literal: feed raw features and use the raw output, as the paper does. Otherwise features
        are normalised, and the output is scaled to the size of bids and added to `c·r`. The
        literal output starts flatter than `c·r`, where Algorithm 2 passes it little gradient.
      project: apply Algorithm 2. Off, this is the paper's "w/o C layer" ablation.
      budget_unit: in which the literal network reads budgets. A small day's `size` here gives it
        the inputs of a full-size day.
    """

    literal: bool = False
    project: bool = True
    budget_unit: float = 1.0
    takes_candidates = True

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

    def boosts(
        self,
        weights: Tree,
        context: Context,
        lots: Lots,
        dropout_seed: jax.Array | None = None,
        network: Network = raw_boosts,
    ) -> jax.Array:
        """Boosts `[rows, impressions]`; a seed turns dropout on."""
        raw = network(weights, self.features(context, lots), dropout_seed)
        if not self.literal:
            raw *= context.score_scale
        if not self.project:
            return raw
        worth = lots.values + lots.quality
        residual = raw - context.c * worth if self.literal else raw
        return c_layer(residual, worth, context.c, lots.present)

    def __call__(self, params: QBoostParams, state: Tree, context: Context, lots: Lots) -> Offer:
        def boosted() -> jax.Array:
            return self.boosts(params.weights, context, lots)

        # Fitting for revenue tries many settings without a boost, which need no network.
        unboosted = functools.partial(jnp.zeros_like, jax.eval_shape(boosted))
        boosts = jax.lax.cond(params.knobs.strength != 0, boosted, unboosted)
        return params.knobs.offer(boosts, context, lots)

    def method(self, params: QBoostParams) -> BoostMethod:
        return BoostMethod(no_state, self, params)
