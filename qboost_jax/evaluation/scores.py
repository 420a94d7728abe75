"""Plays methods on the same days and the same random draws, each beside its optimum."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.market.accounts import Accounts, accounts
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, pack
from qboost_jax.market.day import Run, as_read_by, settle_day
from qboost_jax.market.hindsight import Hindsight, hindsight
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day


class DayScore(NamedTuple):
    day: str
    accounts: Accounts
    hindsight: Hindsight


class DayScorer:
    """Scores runs of one day in one market, or in the scenarios that vary it."""

    def __init__(self, day: Packed) -> None:
        self.day = day
        self._optima: dict[tuple, Hindsight] = {}  # Shared by equal qualities and budgets.

    def score(self, name: str, market: Market, run: Run) -> DayScore:
        _check_finite(name, run)
        seen = np.asarray(run.state.history.scores)
        key = (hashlib.sha1(seen.data).digest(), float(market.budget_factor))
        if key not in self._optima:
            first = next(iter(self._optima.copy()), None)  # Other threads may be adding to it.
            near = self._optima[first].optimum.multipliers if first and first[1] == key[1] else None
            self._optima[key] = hindsight(market, self.day, seen, near)
        return DayScore(self.day.day.name, accounts(market, self.day, run), self._optima[key])


def evaluate(
    methods: Mapping[str, BoostMethod],
    market: Market,
    days: Iterable[Day],
    layout: Layout = DEFAULT_LAYOUT,
    on_run: Callable[[str, Packed, Run], None] | None = None,
    keep_sales: bool = False,
    markets: Mapping[str, Market] | None = None,
) -> dict[str, list[DayScore]]:
    """Scores every method on every day, one day at a time.

    `on_run` is called after each method's day; with `keep_sales`, that run has every sale.
    The methods named in `markets` play there instead; those differ from `market` in their bidders.
    """
    scores: dict[str, list[DayScore]] = {name: [] for name in methods}
    for day in days:
        scorer = DayScorer(pack(day, layout))
        for name, method in methods.items():
            own = (markets or {}).get(name, market)
            run = settle_day(own, method, scorer.day, keep_sales)
            scores[name].append(scorer.score(name, own, run))
            if on_run is not None:
                on_run(name, as_read_by(method, scorer.day), run)
    return scores


def _check_finite(name: str, run: Run) -> None:
    history = jax.device_get(run.state.history)
    if not np.isfinite(history.multipliers).all():
        raise InputError(f"a bidder's multiplier was NaN or infinite under {name}")
    if history.faults.any():
        raise InputError(
            f"{name} gave a boost or reserve that is NaN or infinite, or a negative ramp"
        )
