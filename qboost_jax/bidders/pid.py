"""AuctionNet's pacing controller, which aims to spend the budget and ignores the CPA limit."""

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import Bidder, View, reads
from qboost_jax.support.pytrees import Tree

_START = 15.0
_LARGEST = 1e9  # Out of reach in 48 ticks; keeps bids finite in a log with thousands.


def _init(rate: Tree, view: View) -> jax.Array:
    return jnp.full_like(view.budgets, _START if rate is None else _START * rate)


@reads()
def _step(params: Tree, alpha: jax.Array, view: View) -> tuple[jax.Array, jax.Array]:
    projected = view.history.spend[view.tick - 1] * (view.ticks - view.tick)
    too_slow, too_fast = projected < 0.7 * view.remaining, projected > 1.1 * view.remaining
    factor = jnp.where(too_slow, 1.2, jnp.where(too_fast, 0.7, 1.0))
    alpha = jnp.where(view.tick == 0, alpha, jnp.minimum(alpha * factor, _LARGEST))
    return alpha, alpha


def pid(rate: jax.Array | None = None) -> Bidder:
    """Starts at 15, times any `rate`, and moves by ×1.2 or ×0.7 when its spend is off pace."""
    return Bidder(_init, _step, rate)
