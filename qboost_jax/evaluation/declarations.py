"""What an advertiser gains by declaring another CPA or budget than its true one.

One advertiser at a time declares it, for a whole day. Its auto-bidder and the platform both act on
the declaration, and the result is judged by the truth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.summary import Row
from qboost_jax.learning.retuning import TOLERANCE, Payoff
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


def chosen(who: Advertisers, count: int) -> list[int]:
    """Up to `count` advertisers, evenly spread over the conversions that their budgets buy."""
    (able,) = np.nonzero((who.budgets > 0) & (who.cpas > 0))
    order = able[np.argsort(who.budgets[able] / who.cpas[able], kind="stable")]
    count = min(count, len(order))
    return [int(order[(2 * k + 1) * len(order) // (2 * count)]) for k in range(count)]


def _lying(market: Market, advertiser: int, declaration: Declaration, most: float) -> Market:
    declared = market.declared
    assert declared is not None
    own = np.arange(len(declared.cpas)) == advertiser
    cpa, budget = (np.where(own, x, 1).astype(np.float32) for x in declaration)
    budgets = np.minimum(declared.budgets * budget, np.float32(most))
    return market.replace(declared=declared._replace(cpas=declared.cpas * cpa, budgets=budgets))


def payoffs(
    market: Market,
    method: BoostMethod,
    day: Packed,
    advertisers: Sequence[int],
    max_declared_budget: float = np.inf,
) -> np.ndarray:
    """`[3, advertisers, 1 + declarations]`: a `Payoff`, as things stand and for each declaration.

    The factors apply to what `market` already declares.
    """

    def play(declaring: Market) -> np.ndarray:
        return np.array(Payoff.of(accounts(market, day, settle_day(declaring, method, day))))

    market = market.declaring(len(day.terms.cpas))
    lies = [(i, declaration) for i in advertisers for declaration in DECLARATIONS.values()]
    truth = play(market)[:, advertisers, None]
    lied = side_by_side(
        lambda x: play(_lying(market, *x, max_declared_budget))[:, x[0]], lies, plays_at_once(day)
    )
    return np.concatenate([truth, np.transpose(lied).reshape(3, len(advertisers), -1)], axis=2)


def _best(outcomes: np.ndarray, value: np.ndarray, unchanged: str) -> Row:
    """Of `[advertisers, 1 + declarations]` outcomes, as shares of the `value` won unchanged."""
    gained = outcomes.max(axis=1) - outcomes[:, 0]
    shares = np.divide(gained, value, np.zeros_like(gained), where=value > 0)
    return {
        "mean": float(gained.sum() / value.sum()) if value.any() else None,
        "notable": int((shares > NOTABLE).sum()),
        "gains": shares.tolist(),
        "best": [[unchanged, *DECLARATIONS][k] for k in outcomes.argmax(axis=1)],
    }


def gains(by_day: Sequence[np.ndarray], names: Sequence[str]) -> Row:
    """Each advertiser's best declaration over all days, as a share of its value when truthful.

    The aim is `value` (more conversions) or `surplus`. A declaration counts only if the advertiser
    then keeps its true budget and ROI limit as well as it does when truthful.
    """
    value, spend, excess = np.sum(by_day, axis=0)
    allowed = excess <= excess[:, :1] + TOLERANCE * spend
    aims = {"value": value, "surplus": value - spend}
    found = {k: _best(np.where(allowed, x, -np.inf), value[:, 0], "truth") for k, x in aims.items()}
    return {"advertisers": list(names), **found}


def further_gain(by_day: np.ndarray, names: Sequence[str], aim: str) -> Row:
    """Likewise for advertisers who have re-tuned, by the payoff that they did so for."""
    payoff = Payoff(*np.swapaxes(by_day, 0, 1))
    outcomes, value = payoff.towards(aim).sum(axis=0), payoff.value.sum(axis=0)[:, 0]
    return {"advertisers": list(names), **_best(outcomes, value, "none")}
