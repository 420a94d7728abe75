"""q-Boost: the paper's network followed by its c-competitive layer."""

import dataclasses

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, no_state
from qboost_jax.boosts.network import BoostNetwork
from qboost_jax.boosts.projections import c_layer
from qboost_jax.pytrees import Tree

TINY = 1e-20


def score_scale(context: Context) -> jax.Array:
    """The size of a score without a boost; the unit of the network's output and of τ."""
    return context.bid_scale + context.quality_scale + TINY


def budget_share(amount: jax.Array, budgets: jax.Array) -> jax.Array:
    """`amount / budgets` within [-1, 1]: 0 without a budget, 1 if both are unlimited."""
    share = jnp.nan_to_num(amount / jnp.maximum(budgets, TINY), nan=1.0)
    return jnp.clip(share, -1, 1)


@dataclasses.dataclass(frozen=True)
class QBoost:
    """One variant of q-Boost; calling it is the method's `step`.

    Attributes:
      literal: feed raw features and use the raw output, as the paper does. Otherwise features
        are normalised, and the output is scaled to the size of bids and added to `c·r`. The
        literal output starts flatter than `c·r`, where Algorithm 2 passes it no gradient.
      project: apply Algorithm 2. Off, this is the paper's "w/o C layer" ablation.
    """

    literal: bool = False
    project: bool = True

    def features(self, context: Context, lots: Lots) -> jax.Array:
        """Value, quality, remaining budget and time: `[4, advertisers, impressions]`."""
        values, quality, budget = lots.values, lots.quality, context.remaining
        if not self.literal:
            worth = context.value_scale + context.quality_scale + TINY
            values = (values - context.value_scale) / worth
            quality = (quality - context.quality_scale) / worth
            budget = budget_share(budget, context.budgets)
        time = context.tick / context.ticks
        return jnp.stack(jnp.broadcast_arrays(values, quality, budget[:, None], time))

    def boosts(
        self, weights: Tree, context: Context, lots: Lots, dropout_key: jax.Array | None = None
    ) -> jax.Array:
        """Boosts `[advertisers, impressions]`; a key turns dropout on."""
        raw = jnp.asarray(BoostNetwork().apply(weights, self.features(context, lots), dropout_key))
        if not self.literal:
            raw *= score_scale(context)
        if not self.project:
            return raw
        worth = lots.values + lots.quality
        if not self.literal:
            raw += context.c * worth
        return c_layer(raw, worth, context.c, lots.present)

    def __call__(self, weights: Tree, state: Tree, context: Context, lots: Lots) -> Offer:
        return Offer(self.boosts(weights, context, lots))

    def method(self, weights: Tree) -> BoostMethod:
        return BoostMethod(no_state, self, weights)
