"""The truthful reference bidder, and the replay of a log's own bids."""

import jax

from qboost_jax.bidders.base import Bidder, View, no_state, reads
from qboost_jax.support.pytrees import Tree


@reads()
def _step(params: Tree, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    return state, view.cpas


def cpa() -> Bidder:
    """Bids `CPA × pValue` until the budget runs out."""
    return Bidder(no_state, _step)


def logged() -> Bidder:
    """Bids what the log holds, whatever the mechanism does."""
    return Bidder(no_state, _step, logged=True)
