"""What an advertiser gains by declaring another CPA or budget than its true one.

One advertiser at a time declares it, for a whole day. Its auto-bidder and the platform both act on
the declaration, and the result is judged by the truth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.summary import Row
from qboost_jax.learning.retuning import TOLERANCE
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import plays_at_once, settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Advertisers
from qboost_jax.support.threads import side_by_side

#: A gain above this share counts as worth the advertiser's trouble.
NOTABLE = 0.05


class Declaration(NamedTuple):
    """Factors on the true terms."""

    cpa: float = 1.0
    budget: float = 1.0


DECLARATIONS = {
    "cpa_0.8": Declaration(cpa=0.8),
    "cpa_0.9": Declaration(cpa=0.9),
    "cpa_1.1": Declaration(cpa=1.1),
    "budget_0.8": Declaration(budget=0.8),
    "budget_1.25": Declaration(budget=1.25),
}


class Payoff(NamedTuple):
    """By an advertiser's true terms; all in money."""

    value: np.ndarray  # of its conversions
    spend: np.ndarray
    excess: np.ndarray  # spend past the day's budget or ROI limit


def chosen(who: Advertisers, count: int) -> list[int]:
    """Up to `count` advertisers, evenly spread over the conversions that their budgets buy."""
    (able,) = np.nonzero((who.budgets > 0) & (who.cpas > 0))
    order = able[np.argsort(who.budgets[able] / who.cpas[able], kind="stable")]
    count = min(count, len(order))
    return [int(order[(2 * k + 1) * len(order) // (2 * count)]) for k in range(count)]


def _lying(market: Market, advertiser: int, declaration: Declaration) -> Market:
    declared = market.declared
    assert declared is not None
    own = np.arange(len(declared.cpas)) == advertiser
    cpa, budget = (np.where(own, x, 1).astype(np.float32) for x in declaration)
    return market.replace(
        declared=declared._replace(cpas=declared.cpas * cpa, budgets=declared.budgets * budget)
    )


def payoffs(
    market: Market, method: BoostMethod, day: Packed, advertisers: Sequence[int]
) -> np.ndarray:
    """`[3, advertisers, 1 + declarations]`: a `Payoff`, as things stand and for each declaration.

    The factors apply to what `market` already declares.
    """

    def play(declaring: Market) -> np.ndarray:
        totals = accounts(market, day, settle_day(declaring, method, day))
        return np.array(Payoff(totals.worth, totals.spend, totals.excess))

    market = market.declaring(len(day.terms.cpas))
    lies = [(i, declaration) for i in advertisers for declaration in DECLARATIONS.values()]
    truth = play(market)[:, advertisers, None]
    lied = side_by_side(lambda x: play(_lying(market, *x))[:, x[0]], lies, plays_at_once(day))
    return np.concatenate([truth, np.transpose(lied).reshape(3, len(advertisers), -1)], axis=2)


def gains(by_day: Sequence[np.ndarray], names: Sequence[str], unchanged: str = "truth") -> Row:
    """Each advertiser's best declaration over all days, as a share of its value when truthful.

    The aim is `value` (more conversions) or `surplus`. A declaration counts only if the advertiser
    then keeps its true budget and ROI limit as well as it does when truthful.
    """
    payoff = Payoff(*np.sum(by_day, axis=0))
    honest, labels = payoff.value[:, 0], [unchanged, *DECLARATIONS]
    row: Row = {"advertisers": list(names)}
    allowed = payoff.excess <= payoff.excess[:, :1] + TOLERANCE * payoff.spend
    for aim, amounts in {"value": payoff.value, "surplus": payoff.value - payoff.spend}.items():
        outcomes = np.where(allowed, amounts, -np.inf)
        gained = outcomes.max(axis=1) - outcomes[:, 0]
        shares = np.divide(gained, honest, np.zeros_like(gained), where=honest > 0)
        row[aim] = {
            "mean": float(gained.sum() / honest.sum()) if honest.any() else None,
            "notable": int((shares > NOTABLE).sum()),
            "gains": shares.tolist(),
            "best": [labels[k] for k in outcomes.argmax(axis=1)],
        }
    return row
