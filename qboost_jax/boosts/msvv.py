"""The trade-off of Mehta, Saberi, Vazirani and Vazirani, "AdWords and Generalized Online Matching".

Value is discounted by `ψ(f) = 1 − e^(f − 1)`, where `f` is the share of the budget used. Here that
is the share filled by value won, as in liquid welfare, and ψ is scaled to start at 1, so that value
and quality are weighed alike.
"""

import math

import jax.numpy as jnp

from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts.base import BoostMethod, Context, Lots, light, no_state
from qboost_jax.boosts.context import share_of
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.support.pytrees import Tree


@light
def _step(knobs: RampKnobs, state: Tree, context: Context, lots: Lots) -> RampOffer:
    budgets = lots.of(context.budgets)
    unused = jnp.maximum(share_of(budgets - lots.of(context.value_won), budgets), 0)
    return knobs.budget_aware_offer(jnp.expm1(-unused) / math.expm1(-1), context, lots)


def msvv(knobs: RampKnobs) -> BoostMethod:
    """Needs no forecast. Like every method, it learns what was won once a tick."""
    return BoostMethod(no_state, _step, knobs)
