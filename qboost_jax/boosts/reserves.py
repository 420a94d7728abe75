"""No boost, and the reserve prices that a platform could set from its own estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, Lots, Offer, light, no_state
from qboost_jax.support.pytrees import Tree


class Reserves(NamedTuple):
    """An ad's reserve is the highest of three, each a share of an amount of money.

    Attributes:
      own: of its own value.
      request: of the highest value in its request.
      flat: of today's mean value, for all requests alike.
    """

    own: jax.Array | float = 0.0
    request: jax.Array | float = 0.0
    flat: jax.Array | float = 0.0


@light
def _step(shares: Reserves, state: Tree, context: Context, lots: Lots) -> Offer:
    values = lots.money_per_value(context) * lots.values
    common = jnp.maximum(shares.request * values.max(axis=0), shares.flat * context.bid_scale)
    return Offer(jnp.zeros_like(values), jnp.maximum(shares.own * values, common))


def tuned_reserve(shares: Reserves) -> BoostMethod:
    """Reads no bid, so one second-price or VCG auction stays truthful."""
    return BoostMethod(no_state, _step, shares)
