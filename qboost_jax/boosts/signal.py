"""Reserves and boosts from a signal of value.

Balseiro, Deng, Mao, Mirrokni and Zuo, "Robust Auction Design in the Auto-bidding World" (2021).
For a signal `s` within `[γ v, v)`, the reserve is `s`, and the boost `s` or `s / (1 − γ)`. Here the
signal is a share of the platform's estimate, and both multiples are fitted.
"""

from typing import NamedTuple

import jax

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, light, no_state
from qboost_jax.support.pytrees import Tree


class Signal(NamedTuple):
    """Each is a multiple of an ad's estimated value, in money.

    Attributes:
      with_quality: the share of the ad's quality that is boosted with its value. Their model has
        no quality, so 0 is their rule; without this a large boost would drown quality.
    """

    reserve: jax.Array | float = 0.0
    boost: jax.Array | float = 0.0
    with_quality: jax.Array | float = 0.0

    def offer(self, values: jax.Array, quality: jax.Array | float = 0.0) -> Offer:
        return Offer(self.boost * (values + self.with_quality * quality), self.reserve * values)


@light
def _step(knobs: Signal, state: Tree, context: Context, lots: Lots) -> Offer:
    money = lots.money_per_value(context)
    boosts, reserves = knobs.offer(money * lots.values, money * lots.quality)
    return Offer(context.in_score(boosts), reserves)  # type: ignore[arg-type]


def signal(knobs: Signal) -> BoostMethod:
    """Reads no bid and no budget, so one second-price or VCG auction stays truthful."""
    return BoostMethod(no_state, _step, knobs)
