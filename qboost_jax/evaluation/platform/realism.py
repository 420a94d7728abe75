"""Sets the baseline, played with bidders who react, beside what the log says that happened."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.platform.spend import NEARLY_SPENT, charges
from qboost_jax.logs.log import Log
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, pack
from qboost_jax.market.cells import to_host
from qboost_jax.market.day import settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day

#: The gaps above which the simulator is far from the log.
LIMITS = {"revenue": 0.1, "campaigns": 0.25, "hours": 0.25, "binding": 0.2}
_MOST_LISTED = 1000  # Campaigns; the largest.
SIDES = ("logged", "simulated")


def _logged(log: Log, day: Day, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """Spend by campaign and by tick."""
    sold = log.sales[day.name]()
    paid, ticks = charges(sold, market.auction.weights), day.counts.cumsum()
    return (
        np.bincount(sold.advertisers, paid, len(day.advertisers.names)),
        np.bincount(ticks.searchsorted(sold.impressions, "right"), paid, len(ticks)),
    )


def simulator_check(
    log: Log, days: Sequence[Day], market: Market, baseline: BoostMethod, layout: Layout
) -> dict[str, Any] | None:
    """Means over `days`, as docs/files.md describes them; None unless the log has costs there."""
    logged = [_logged(log, day, market) for day in days] if log.sales else []
    if not any(spend.any() for spend, _ in logged):
        return None
    simulated = []
    for day in (pack(day, layout) for day in days):
        run = settle_day(market, baseline, day)
        by_tick = to_host(run.state.history.spend).sum(axis=1, dtype=np.float64)
        simulated.append((accounts(market, day, run).spend, by_tick))

    spend = np.array([[by_campaign for by_campaign, _ in side] for side in (logged, simulated)])
    ticks = np.array([[by_tick for _, by_tick in side] for side in (logged, simulated)])
    hours = np.array([np.bincount(log.hours, x) for x in ticks.mean(axis=1)])
    budgets = np.array([market.budgets_of(day) for day in days])
    limited = (budgets > 0) & np.isfinite(budgets)
    binding = ((spend >= NEARLY_SPENT * budgets) & limited).sum(axis=(1, 2)) / max(limited.sum(), 1)
    campaigns = spend.mean(axis=1)
    revenue = campaigns.sum(axis=1)
    gaps = {
        "revenue": revenue[1] / revenue[0] - 1,
        "campaigns": np.abs(np.diff(campaigns, axis=0)).sum() / revenue[0],
        "hours": np.abs(np.diff(hours, axis=0)).sum() / revenue[0],
        "binding": binding[1] - binding[0],
    }
    largest = np.argsort(-campaigns.sum(axis=0), kind="stable")[:_MOST_LISTED]
    both = {
        "revenue": revenue,
        "campaigns": campaigns[:, largest],
        "hours": hours,
        "binding": binding,
    }
    return {
        **{
            name: dict(zip(SIDES, x.tolist(), strict=True)) | {"gap": float(gaps[name])}
            for name, x in both.items()
        },
        "names": [days[0].advertisers.names[i] for i in largest],
        "far": [name for name, gap in gaps.items() if abs(gap) > LIMITS[name]],
    }
