"""What an advertiser gains by declaring another CPA or budget than its true one.

One advertiser at a time declares it, for a whole day. Its auto-bidder and the platform both act on
the declaration, and the result is judged by the truth.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.summary import Row
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import plays_at_once, settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Advertisers
from qboost_jax.support.threads import side_by_side

#: A gain above this share counts as worth the advertiser's trouble.
NOTABLE = 0.05
_TOLERANCE = 0.01  # Share of spend past the true limits that does not rule a declaration out.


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


def _declared(day: Packed, advertiser: int, declaration: Declaration) -> Packed:
    """The auctions read the terms, and the accounts read the day, which stays true."""
    own = np.arange(len(day.terms.cpas)) == advertiser
    cpas = day.terms.cpas * np.where(own, declaration.cpa, 1).astype(np.float32)
    budgets = day.terms.budgets * np.where(own, declaration.budget, 1).astype(np.float32)
    return dataclasses.replace(day, terms=day.terms._replace(cpas=cpas, budgets=budgets))


def payoffs(
    market: Market, method: BoostMethod, day: Packed, advertisers: Sequence[int]
) -> np.ndarray:
    """`[3, advertisers, 1 + declarations]`: a `Payoff`, for the truth and each declaration."""

    def play(declared: Packed) -> np.ndarray:
        totals = accounts(market, day, settle_day(market, method, declared))
        value, spend = totals.cpas * totals.conversions, totals.spend
        excess = np.maximum(spend - np.minimum(value, totals.budgets), 0)
        return np.array(Payoff(value, spend, excess))

    lies = [(i, declaration) for i in advertisers for declaration in DECLARATIONS.values()]
    truth = play(day)[:, advertisers, None]
    lied = side_by_side(lambda lie: play(_declared(day, *lie))[:, lie[0]], lies, plays_at_once(day))
    return np.concatenate([truth, np.transpose(lied).reshape(3, len(advertisers), -1)], axis=2)


def gains(by_day: Sequence[np.ndarray], names: Sequence[str]) -> Row:
    """Each advertiser's best declaration over all days, as a share of its value when truthful.

    The aim is `value` (more conversions) or `surplus`. A declaration counts only if the advertiser
    then keeps its true budget and ROI limit as well as it does when truthful.
    """
    payoff = Payoff(*np.sum(by_day, axis=0))
    honest, labels = payoff.value[:, 0], ["truth", *DECLARATIONS]
    row: Row = {"advertisers": list(names)}
    allowed = payoff.excess <= payoff.excess[:, :1] + _TOLERANCE * payoff.spend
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
