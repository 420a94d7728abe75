"""How far bidders who keep one multiplier for a day are from an equilibrium."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import check_choice
from qboost_jax.market.accounts import Accounts, accounts
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import run_day
from qboost_jax.market.rules import Market
from qboost_jax.support.threads import side_by_side

FACTORS = (0.5, 0.7, 0.85, 0.95, 0.98, 1.02, 1.05, 1.15, 1.4, 2.0)


class Deviations(NamedTuple):
    """By advertiser tried, in money."""

    payoffs: np.ndarray
    gains: np.ndarray  # from its best other multiplier, while all rivals keep theirs

    @property
    def share(self) -> float:
        """0 at an equilibrium."""
        return float(self.gains.sum() / self.payoffs.sum())


def deviations(
    market: Market,
    method: BoostMethod,
    day: Packed,
    goal: str,
    factors: Sequence[float] = FACTORS,
    advertisers: Sequence[int] | None = None,
) -> Deviations:
    """Replays the day with each advertiser's multiplier in turn times each of `factors`.

    Args:
      market: with `best_response` or `shading` bidders, as `settle` leaves them.
      goal: `profit`, or `value` within the ROI limit.
    """
    check_choice("goal", goal, ("value", "profit"))
    search = market.bidder.params

    def played(level: np.ndarray) -> Accounts:
        moved = market.replace(bidder=market.bidder.replace(params=search._replace(level=level)))
        return accounts(market, day, run_day(moved, method, day))

    def payoffs(totals: Accounts) -> np.ndarray:
        return totals.worth - (goal == "profit") * totals.spend

    def best(i: int) -> float:
        found = -np.inf
        for factor in factors:
            level = np.array(search.level)
            level[i] += np.log(factor)
            totals = played(level)
            if goal == "profit" or not totals.over_roi[i]:
                found = max(found, payoffs(totals)[i])
        return found

    tried = list(range(len(search.level)) if advertisers is None else advertisers)
    own = payoffs(played(np.array(search.level)))[tried]
    return Deviations(own, np.maximum(side_by_side(best, tried) - own, 0))
