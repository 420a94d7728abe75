"""Plays frozen methods through every scenario, each against the baseline in the same one."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.errors import InputError
from qboost_jax.evaluation import declarations
from qboost_jax.evaluation.intervals import ROUNDING, half_width
from qboost_jax.evaluation.scores import DayScore, DayScorer, ready
from qboost_jax.evaluation.summary import Row, baseline_in, baseline_of, summarise
from qboost_jax.learning import methods as built_in
from qboost_jax.learning.scenarios import BIDDER_SCENARIOS
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, pack
from qboost_jax.market.day import plays_at_once, settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.support import files
from qboost_jax.support.parts import Arrays, Keep, afresh, fingerprint
from qboost_jax.support.threads import side_by_side

DECLARING = 8  # Advertisers who try other declarations, by default.
_DECLARED_IN = "paced"
_MOST_LISTED = 1000  # Advertisers, in each of the many rows.


class Stress(NamedTuple):
    """What `stress` found; docs/files.md describes the fields."""

    scenarios: dict[str, dict[str, Row]]  # by scenario and method
    summary: dict[str, Row]  # by method, but for the baseline
    declarations: dict[str, Row]  # by method

    @classmethod
    def within(cls, results: Mapping[str, Any]) -> "Stress":
        return cls._make(results[field] for field in cls._fields)

    @property
    def baseline(self) -> str:
        return baseline_of(next(iter(self.scenarios.values())))


def _daily_gains(rows: Mapping[str, Row], name: str, other: str) -> np.ndarray:
    """In points of the baseline's optimum. They average to `gain_over`."""
    gained = np.subtract(rows[name]["days"]["welfare"], rows[other]["days"]["welfare"])
    return gained / (rows[baseline_of(rows)]["optimum"] or 1)


def _summary(scenarios: Mapping[str, Mapping[str, Row]], name: str) -> Row:
    """A method's mean over the bidder scenarios, and its worst cases over all."""

    def mean_gain(other: str) -> Row:
        of_bidders = [rows for key, rows in scenarios.items() if key in BIDDER_SCENARIOS]
        counted = of_bidders or list(scenarios.values())
        days = np.mean([_daily_gains(rows, name, other) for rows in counted], axis=0)
        return {"mean": float(days.mean()), "ci95": half_width(days)}

    def worst(figure: Callable[[Row], Row], sign: int = 1) -> Row | None:
        found = [{"scenario": key, **figure(rows[name])} for key, rows in scenarios.items()]
        known = [entry for entry in found if entry["mean"] is not None]
        return min(known, key=lambda entry: sign * entry["mean"], default=None)

    others = [other for other in next(iter(scenarios.values())) if other != name]
    return {
        "mean_gain_over": {other: mean_gain(other) for other in others},
        "worst_gain": worst(lambda row: row["gain_over"][baseline_in(row)]),
        "worst_revenue": worst(lambda row: row["revenue_share"]),
        "worst_cost_rise": worst(lambda row: row["cost_rise"], -1),
        "worst_value": worst(lambda row: row["parties"]["value"]),
        "worst_quality": worst(lambda row: row["parties"]["quality"]),
    }


def _score(scorer: DayScorer, market: Market, name: str, method: BoostMethod) -> DayScore:
    market = market.declaring(len(scorer.day.terms.cpas))
    return scorer.score(name, market, settle_day(market, method, scorer.day))


def _runs(
    markets: Mapping[str, Market | Mapping[str, Market]], methods: Iterable[str]
) -> dict[tuple[str, str], Market]:
    runs = {}
    for (scenario, given), name in itertools.product(markets.items(), methods):
        if not (isinstance(given, Market) or name in given):
            raise InputError(f"the scenario {scenario} has no market for {name}")
        runs[scenario, name] = given if isinstance(given, Market) else given[name]
    return runs


def _is_plain(market: Market, method: BoostMethod, day: Packed) -> bool:
    """Whether all win and pay what they do with no boost, to within rounding."""
    market = market.declaring(len(day.terms.cpas))
    own, plain = (accounts(market, day, settle_day(market, x, day)) for x in (method, no_boost()))
    moved = np.abs(own.value - plain.value).sum() + np.abs(own.spend - plain.spend).sum()
    return bool(moved <= ROUNDING * (plain.value.sum() + plain.revenue))


class _Played(NamedTuple):
    """One day of the test."""

    payoffs: np.ndarray  # of the declarations, by method
    is_plain: np.ndarray  # by method, on the first day
    figures: list[np.ndarray]  # those of a `DayScore`, each by scenario and method

    def arrays(self) -> Arrays:
        return files.named_leaves(self)

    @classmethod
    def of(cls, arrays: Arrays) -> "_Played":
        figures = [x for name, x in arrays.items() if name.startswith("figures")]
        return cls(arrays["payoffs"], arrays["is_plain"], figures)


def stress(
    methods: Mapping[str, BoostMethod],
    markets: Mapping[str, Market | Mapping[str, Market]],
    days: Iterable[Day],
    *,
    revenue_floor: float | None = None,
    max_cost_rise: float | None = None,
    value_floor: float | None = None,
    quality_floor: float | None = None,
    declaring: int = DECLARING,
    layout: Layout = DEFAULT_LAYOUT,
    on_day: Callable[[], None] = lambda: None,
    on_scores: Callable[[Mapping[tuple[str, str], list[DayScore]]], None] = lambda scores: None,
    baseline: str = built_in.NO_BOOST,
    keep: Keep = afresh,
) -> Stress:
    """Packs one day at a time.

    Args:
      markets: by scenario, from `stress_markets`. Markets of your own may differ from each
        other in what `Scenario` sets and in what is declared, and in nothing else. A scenario may
        have a market for each method, such as `retune` gives.
      declaring: how many advertisers try declaring another CPA or budget, in the `paced` scenario
        or else the first that all methods share.
      on_scores: is given all scores at the end, by scenario and method.
      baseline: one of `methods`, or a built-in one that needs no training, which is added.
      keep: stores each finished day, for the same markets and days to resume from.
    """
    methods = ready({**methods, baseline: methods.get(baseline) or built_in.baseline(baseline)})
    runs = _runs(markets, methods)
    shared = {key: x for key, x in markets.items() if isinstance(x, Market)}
    usual = shared.get(_DECLARED_IN) or next(iter(shared.values()), None)
    scores: dict[tuple[str, str], list[DayScore]] = {run: [] for run in runs}
    payoffs: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    tried: list[int] = []
    names: list[str] = []
    plain: dict[str, bool] = {}

    def play(number: int, day: Day) -> Arrays:
        scorer = DayScorer(pack(day, layout))
        tasks = [functools.partial(_score, scorer, x, m, methods[m]) for (_, m), x in runs.items()]
        # With lists the first runs alone, because the other optima start from its.
        played = [tasks.pop(0)()] if scorer.day.lists_candidates else []
        played += side_by_side(operator.call, tasks, plays_at_once(scorer.day))
        columns = zip(*(score.figures() for score in played), strict=True)
        lies, are_plain = [], []
        if usual and tried:
            lies = [declarations.payoffs(usual, x, scorer.day, tried) for x in methods.values()]
        if not number:
            market = usual or next(iter(runs.values()))
            are_plain = [_is_plain(market, x, scorer.day) for x in methods.values()]
        return _Played(np.array(lies), np.array(are_plain), list(map(np.array, columns))).arrays()

    played_with = fingerprint(str([*runs]), methods)
    for number, day in enumerate(days):
        if not number:
            tried = declarations.chosen(day.advertisers, declaring)
            names = [day.advertisers.names[i] for i in tried]
        found = _Played.of(
            keep(f"stress-{played_with}-{number}", functools.partial(play, number, day))
        )
        for name, lies in zip(methods, found.payoffs, strict=False):
            payoffs[name].append(lies)
        plain |= zip(methods, found.is_plain.tolist(), strict=False)
        for place, run in enumerate(runs):
            scores[run].append(DayScore.of(day, [x[place, ...] for x in found.figures]))
        on_day()
    on_scores(scores)
    rows = functools.partial(
        summarise, revenue_floor=revenue_floor, max_cost_rise=max_cost_rise, baseline=baseline,
        value_floor=value_floor, quality_floor=quality_floor, most_listed=_MOST_LISTED,
    )  # fmt: skip
    scenarios = {key: rows({x: scores[key, x] for x in methods}) for key in markets}
    return Stress(
        scenarios,
        {
            x: _summary(scenarios, x) | {"gives_no_boost": plain[x]}
            for x in methods
            if x != baseline
        },
        {name: declarations.gains(days, names) for name, days in payoffs.items() if days},
    )
