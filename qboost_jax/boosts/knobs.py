"""The settings that trade welfare against revenue, shared by every method that can be fitted."""

from typing import NamedTuple

import jax

from qboost_jax.boosts.base import Context, Lots, Offer


class Knobs(NamedTuple):
    """How hard to boost, and where to put personalised reserves.

    Attributes:
      strength: multiplies the boosts.
      reserve: the reserve price as a share of `μ` times the advertiser's value in money
        (Balseiro et al., 2021, who set reserves to a signal of value).
      blend: moves that `μ` towards 1. At 0 an advertiser short of budget gets a lower reserve;
        at 1 everyone's is the same share of value.
    """

    strength: jax.Array | float = 1.0
    reserve: jax.Array | float = 0.0
    blend: jax.Array | float = 0.0

    def offer(
        self, boosts: jax.Array, context: Context, lots: Lots, multipliers: jax.Array | float = 1.0
    ) -> Offer:
        """Scales `boosts` and adds reserves, given each entry's budget multiplier μ."""
        share = self.reserve * (multipliers + self.blend * (1 - multipliers))
        return Offer(self.strength * boosts, share * lots.money_per_value(context) * lots.values)

    def budget_aware_offer(self, multipliers: jax.Array, context: Context, lots: Lots) -> Offer:
        """Boosts in `μ v + q`, for each entry's budget multiplier μ."""
        worth = multipliers * lots.values + lots.quality
        return self.offer(worth, context, lots, multipliers)
