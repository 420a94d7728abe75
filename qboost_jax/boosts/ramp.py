"""The robust rule: turns budget multipliers μ into an offer that has no cliff.

    score = b + q + strength × (μ v + q) × (free + (1 − free) × min(b / (knee × v), 1))
    price = max(the least bid that would hold the place, min(b, soft_floor × v))

With a small `free` share, a bid under the knee loses boost nearly in proportion, so bids stay worth
raising; but bidders who merely bid low then lose impressions that they should win. So the rule
follows the *take*, the share of today's value that all winners together have paid: it eases while
the market pays well, and is firm again as soon as it does not.

Two more things hold while it is firm. μ is moved towards 1, because an advertiser who wins less
gets a higher μ, and could otherwise shade for nothing. And the knee is moved halfway to
`knee × μ v`, so that an advertiser who paces its budget is not held back twice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts.base import BoostMethod, Context, Lots, light, no_state
from qboost_jax.support.pytrees import Tree

_EASING_RANGE = 0.08  # Of the take, from a firm rule to a fully eased one.


class RampKnobs(NamedTuple):
    """The rule's settings. It stands wherever `Knobs` does.

    Attributes:
      strength: of the boost, relative to a truthful bid.
      knee: the share of value above which a higher bid earns no more boost.
      soft_floor: winners pay at least this share of their value, or else their bid. At 0 one
        second-price or VCG auction is truthful.
      firm_free, eased_free: the share of the boost that any bid gets.
      firm_below: the take under which the rule is firm.
      blend: how far μ is moved towards 1; half as far once eased.
    """

    strength: jax.Array | float = 32.0
    knee: jax.Array | float = 1.1
    soft_floor: jax.Array | float = 1.15
    firm_free: jax.Array | float = 0.1
    eased_free: jax.Array | float = 0.6
    firm_below: jax.Array | float = 0.78
    blend: jax.Array | float = 0.2

    def budget_aware_offer(self, multipliers: jax.Array, context: Context, lots: Lots) -> RampOffer:
        """The offer for each entry's budget multiplier μ."""
        firm = 1 - jnp.clip((context.take - self.firm_below) / _EASING_RANGE, 0, 1)
        free = self.eased_free + firm * (self.firm_free - self.eased_free)
        short = 1 - multipliers
        counted = 1 - short * (1 - self.blend * (1 + firm) / 2)
        worth = jnp.maximum(counted * lots.values + lots.quality, 0)
        whole = self.strength * context.boost_unit * worth
        money = lots.money_per_value(context) * lots.values
        return RampOffer(
            boosts=free * whole,
            bonuses=(1 - free) * whole,
            knees=self.knee * (1 - firm * short / 2) * money,
            soft_floors=self.soft_floor * money,
        )


@light
def _pay_the_bid(params: Tree, state: Tree, context: Context, lots: Lots) -> RampOffer:
    return RampOffer(0.0, soft_floors=jnp.inf)


def first_price() -> BoostMethod:
    """No boost, and winners pay their bids, whatever the market's format."""
    return BoostMethod(no_state, _pay_the_bid)
