"""What a log's period holds, and how hard its budgets press."""

from typing import NamedTuple

import numpy as np

from qboost_jax.auction.candidate_budgets import NEVER
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.evaluation.platform.spend import NEARLY_SPENT, charges
from qboost_jax.logs.log import Log
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, stream
from qboost_jax.market.day import run_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day, Requests


class Survey(NamedTuple):
    """One period."""

    period: str
    ticks: int  # with requests
    requests: int
    campaigns: int  # with rows
    candidates: float  # in a request, on average
    most_candidates: int
    budgets: int  # of those campaigns, that are finite
    binding: int  # of those budgets
    bid_level: float | None  # the median campaign's logged bids, as a share of their value
    revenue: float
    logged_revenue: float | None


def survey(market: Market, log: Log, day: Day, layout: Layout) -> Survey:
    """Plays the day once without a boost, to see which budgets bind."""
    present, rows, most = np.zeros(len(day.advertisers.names), bool), 0, 0
    for tick in day.in_layout():
        if isinstance(tick, Requests):
            lengths, present[tick.advertisers] = tick.lengths, True
        else:
            listed = ~np.isnan(tick.p_values)
            lengths, present = listed.sum(axis=1), present | listed.any(axis=0)
        rows, most = rows + int(lengths.sum()), max(most, int(lengths.max(initial=0)))
    packed = stream(day, layout)
    run = run_day(market, no_boost(), packed)
    totals = accounts(market, packed, run)
    limited = present & np.isfinite(totals.budgets)
    ran_out = np.asarray(run.state.live.cutoffs) != NEVER
    binding = limited & (ran_out | (totals.spend >= NEARLY_SPENT * totals.budgets))
    requests = int(day.counts.sum())
    logged = charges(log.sales[day.name](), market.auction.weights) if log.sales else None
    return Survey(
        day.name, int(np.count_nonzero(day.counts)), requests, int(present.sum()), rows / requests,
        most, int(limited.sum()), int(binding.sum()),
        float(np.median(day.bid_levels()[present])) if day.bid_levels else None,
        totals.revenue, None if logged is None else float(logged.sum()),
    )  # fmt: skip
