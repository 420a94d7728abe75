"""`qboost_budget`'s network, with the rule of `ramp.py` in place of the C-layer and reserves."""

from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts import qboost_budget
from qboost_jax.boosts.base import BoostMethod, Context, Lots, light
from qboost_jax.boosts.qboost_budget import BudgetParams, BudgetState

#: Winners tend to be those whose value was overrated. Counting their value won as this much less
#: leaves it to the network to decide when a budget is really full.
_OVERRATED = 1.15


def begin_tick(params: BudgetParams, state: BudgetState, context: Context) -> BudgetState:
    return qboost_budget.begin_tick(params, state, context.discounted(_OVERRATED))


@light
def step(params: BudgetParams, state: BudgetState, context: Context, lots: Lots) -> RampOffer:
    return params.knobs.budget_aware_offer(lots.of(state.plan.multipliers), context, lots)


def qboost_robust(params: BudgetParams) -> BoostMethod:
    """Reads no bid. It does read what each advertiser has spent."""
    return BoostMethod(qboost_budget.init, step, params, begin_tick=begin_tick)
