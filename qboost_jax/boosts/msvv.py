"""The trade-off of Mehta, Saberi, Vazirani and Vazirani, "AdWords and Generalized Online Matching".

Value is discounted by `ψ(f) = 1 − e^(f − 1)`, where `f` is the share of the budget used. Here that
is the share filled by value won, as in liquid welfare, and ψ is scaled to start at 1, so that value
and quality are weighed alike.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, no_state
from qboost_jax.boosts.tariff import TariffKnobs, under_tariff
from qboost_jax.boosts.track import Track
from qboost_jax.support.pytrees import Tree


class MsvvParams(NamedTuple):
    profile: jax.Array  # as in `Descent`; only the prices read it
    knobs: TariffKnobs


def _plan(_: MsvvParams, state: Tree, track: Track, context: Context) -> tuple[Tree, jax.Array]:
    unused = jnp.maximum(context.share_of_budget(context.budgets - context.value_won), 0)
    return state, jnp.expm1(-unused) / math.expm1(-1)


def msvv(profile: jax.Array, knobs: TariffKnobs) -> BoostMethod:
    """Its μ needs no forecast. Like every method, it learns what was won once a tick."""
    return under_tariff(no_state, _plan, MsvvParams(profile, knobs))
