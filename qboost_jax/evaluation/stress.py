"""Plays frozen methods through every scenario, each against the baseline in the same one."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.evaluation import declarations
from qboost_jax.evaluation.intervals import half_width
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
from qboost_jax.support.parts import Arrays, Keep, afresh
from qboost_jax.support.threads import side_by_side

DECLARING = 8  # Advertisers who try other declarations, by default.
_DECLARED_IN = "paced"
#: A difference under this share, of the optimum or of revenue, may be no more than rounding.
ROUNDING = 5e-4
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
    return scorer.score(name, market, settle_day(market, method, scorer.day))


def _is_plain(market: Market, method: BoostMethod, day: Packed) -> bool:
    """Whether all win and pay what they do with no boost, to within rounding."""
    own, plain = (accounts(market, day, settle_day(market, x, day)) for x in (method, no_boost()))
    moved = np.abs(own.value - plain.value).sum() + np.abs(own.spend - plain.spend).sum()
    return bool(moved <= ROUNDING * (plain.value.sum() + plain.revenue))


def stress(
    methods: Mapping[str, BoostMethod],
    markets: Mapping[str, Market],
    days: Iterable[Day],
    *,
    revenue_floor: float | None = None,
    max_cost_rise: float | None = None,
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
        other in what `Scenario` sets, and in nothing else.
      declaring: how many advertisers try declaring another CPA or budget, in the `paced` scenario
        or else the first.
      on_scores: is given all scores at the end, by scenario and method.
      baseline: one of `methods`, or a built-in one that needs no training, which is added.
      keep: stores each finished day, for the same markets and days to resume from.
    """
    methods = ready({**methods, baseline: methods.get(baseline) or built_in.baseline(baseline)})
    declared_in = markets.get(_DECLARED_IN) or next(iter(markets.values()))
    runs = list(itertools.product(markets, methods))
    scores: dict[tuple[str, str], list[DayScore]] = {run: [] for run in runs}
    payoffs: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    tried: list[int] = []
    names: list[str] = []
    plain: dict[str, bool] = {}  # Against no boost, the rows themselves show it.

    def play(number: int, day: Day) -> Arrays:
        scorer = DayScorer(pack(day, layout))
        tasks = [functools.partial(_score, scorer, markets[s], m, methods[m]) for s, m in runs]
        # With lists the first runs alone, because the other optima start from its.
        played = [tasks.pop(0)()] if scorer.day.lists_candidates else []
        played += side_by_side(operator.call, tasks, plays_at_once(scorer.day))
        columns = zip(*(score.figures() for score in played), strict=True)
        lying = methods.values() if tried else ()
        lies = [declarations.payoffs(declared_in, method, scorer.day, tried) for method in lying]
        found = {"payoffs": np.array(lies)} | {str(k): np.array(x) for k, x in enumerate(columns)}
        asked = () if number or baseline == built_in.NO_BOOST else methods.values()
        return found | {"plain": np.array([_is_plain(declared_in, x, scorer.day) for x in asked])}

    played_with = files.digest((np.bytes_(str(runs).encode(errors="replace")), methods))
    for number, day in enumerate(days):
        if not number:
            tried = declarations.chosen(day.advertisers, declaring)
            names = [day.advertisers.names[i] for i in tried]
        found = dict(keep(f"stress-{played_with}-{number}", functools.partial(play, number, day)))
        for name, lies in zip(methods, found.pop("payoffs"), strict=False):
            payoffs[name].append(lies)
        plain |= zip(methods, found.pop("plain").tolist(), strict=False)
        for place, run in enumerate(runs):
            scores[run].append(DayScore.of(day, [x[place, ...] for x in found.values()]))
        on_day()
    on_scores(scores)
    asked = (revenue_floor, max_cost_rise, _MOST_LISTED, baseline)
    scenarios = {key: summarise({x: scores[key, x] for x in methods}, *asked) for key in markets}
    said = {name: {"gives_no_boost": is_plain} for name, is_plain in plain.items()}
    return Stress(
        scenarios,
        {x: _summary(scenarios, x) | said.get(x, {}) for x in methods if x != baseline},
        {name: declarations.gains(days, names) for name, days in payoffs.items() if days},
    )
