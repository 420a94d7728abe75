"""The rival that changes only what winners pay."""

import jax.numpy as jnp

from qboost_jax.auction.offers import RampOffer
from qboost_jax.boosts.base import BoostMethod, Context, Lots, light, no_state
from qboost_jax.support.pytrees import Tree


@light
def _pay_the_bid(params: Tree, state: Tree, context: Context, lots: Lots) -> RampOffer:
    return RampOffer(0.0, soft_floors=jnp.inf)


def first_price() -> BoostMethod:
    """No boost, and winners pay their bids, whatever the market's format."""
    return BoostMethod(no_state, _pay_the_bid)
