"""How well a population of bidders does for itself."""

from collections.abc import Iterable

import numpy as np

from qboost_jax.boosts.uniform import no_boost
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day


def bidder_scores(market: Market, days: Iterable[Day]) -> dict[str, float]:
    """Means over `days` without a boost, with every advertiser following the market's bidder.

    `cpa_ratio` is all spend over what the CPA limits allow. `score` is AuctionNet's, expected
    conversions × min(1, CPA limit / CPA)², per advertiser and scaled to a full-size day.
    `multiplier` is the mean of α / CPA while in the market, and `spread` its standard deviation.
    """
    rows, market = [], market.with_whole_books()
    for day in map(pack, days):
        run = settle_day(market, no_boost(), day)
        totals, history = accounts(market, day, run), run.state.history
        penalty = (
            np.minimum(1, totals.cpas * totals.conversions / np.maximum(totals.spend, 1e-30)) ** 2
        )
        cpas = np.where(totals.cpas > 0, totals.cpas, np.inf)
        levels = (np.asarray(history.multipliers) / cpas)[np.asarray(history.reach) > 0]
        rows.append(
            {
                "budget_use": totals.revenue / (totals.budgets.sum() or 1),
                "cpa_ratio": totals.revenue / (totals.cpas @ totals.conversions or 1),
                "score": np.mean(totals.conversions * penalty) / day.day.size,
                "multiplier": levels.mean(),
                "spread": levels.std(),
            }
        )
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
