"""`qboost_robust` as formats 1 to 5 store it: `qboost_budget`'s network, under this rule.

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
from qboost_jax.boosts import qboost_budget
from qboost_jax.boosts.base import BoostMethod, Context, Lots, light, linear
from qboost_jax.boosts.qboost_budget import BudgetParams, BudgetState

_EASING_RANGE = 0.08  # Of the take, from a firm rule to a fully eased one.
#: Winners tend to be those whose value was overrated. Counting their value won as this much less
#: leaves it to the network to decide when a budget is really full.
_OVERRATED = 1.15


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


def _begin_tick(params: BudgetParams, state: BudgetState, context: Context) -> BudgetState:
    return qboost_budget.begin_tick(params, state, context.discounted(_OVERRATED))


@linear
@light
def _step(params: BudgetParams, state: BudgetState, context: Context, lots: Lots) -> RampOffer:
    return params.knobs.budget_aware_offer(lots.of(state.plan.multipliers), context, lots)


def ramp_network(params: BudgetParams) -> BoostMethod:
    """Reads no bid. It does read what each advertiser has spent."""
    return BoostMethod(qboost_budget.init, _step, params, begin_tick=_begin_tick)
