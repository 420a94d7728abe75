"""Means over evaluation days, with paired intervals: the content of `results.json`."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qboost_jax.errors import check_choice
from qboost_jax.evaluation import advertisers, parties
from qboost_jax.evaluation.intervals import half_width, ratio
from qboost_jax.evaluation.scores import DayScore
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.market.rounds import SETTLED
from qboost_jax.market.traffic import MAX_DENSE_ADVERTISERS

#: One method's figures, ready for JSON.
Row: TypeAlias = dict[str, Any]

REACTING = "paced"  # The bidders whose results stand beside those of logged bids.
#: An advertiser with under this share of its conversions under the baseline counts as a loser.
LOSING = 0.9


def baseline_in(row: Mapping[str, Any]) -> str:
    """What a row is set against. Earlier releases had one baseline, and did not name it."""
    return row.get("baseline", NO_BOOST)


def baseline_of(rows: Mapping[str, Row]) -> str:
    return baseline_in(next(iter(rows.values())))


def gain_of(row: Row) -> Row | None:
    """Over the baseline; None in the baseline's own row, or if it did not play."""
    return row["gain_over"].get(baseline_in(row))


def surplus_share(row: Row) -> float | None:
    """What advertisers keep, as a share of what their conversions are worth."""
    worth = row["surplus"] + row["revenue"]
    return row["surplus"] / worth if worth else None


def _per_day(days: Sequence[DayScore]) -> dict[str, list[float]]:
    own = (
        "welfare", "commercial_welfare", "revenue", "overspend", "roi_violations", "roi_excess",
        "surplus",
    )  # fmt: skip
    figures = {name: [getattr(day.accounts, name) for day in days] for name in own}
    return {
        **figures,
        **{name: np.asarray(x).tolist() for name, x in parties.stakes_in(figures).items()},
        "conversions": [float(day.accounts.conversions.sum()) for day in days],
        "optimum": [day.hindsight.optimum.upper for day in days],
        "optimum_lower": [day.hindsight.optimum.lower for day in days],
    }


def _eta_caveats(days: Sequence[DayScore]) -> list[str]:
    """Which assumptions behind the paper's efficiency bound failed on some day."""
    totals = [day.accounts for day in days]
    checks = {
        "budgets bind": any(
            ((t.value > t.budgets) | (t.spend > 0.99 * t.budgets)).any() for t in totals
        )
        or any((day.hindsight.optimum.multipliers < 1).any() for day in days),
        "winners pay more than their value": any(
            t.revenue > t.value.sum() * 1.0001 for t in totals
        ),
    }
    return [problem for problem, found in checks.items() if found]


def _row(days: Sequence[DayScore]) -> Row:
    per_day = _per_day(days)
    efficiency = ratio(per_day["welfare"], per_day["optimum"])
    reached = np.sum([day.accounts.welfare_by_tick for day in days], axis=0)
    possible = np.sum([day.hindsight.by_tick for day in days], axis=0)
    ratios = np.divide(reached, possible, np.ones_like(reached), where=possible > 0)
    totals = [day.accounts for day in days]
    return {
        **{name: float(np.mean(values)) for name, values in per_day.items()},
        "efficiency": efficiency["mean"],
        "efficiency_ci95": efficiency["ci95"],
        "cost_per_conversion": ratio(per_day["revenue"], per_day["conversions"])["mean"],
        "eta_caveats": _eta_caveats(days),
        "rounds": float(np.mean([t.rounds for t in totals])),
        "settled": all(t.movement < SETTLED for t in totals),
        "days": {"name": [day.day for day in days], **per_day},
        "ratio_by_tick": ratios.tolist() if possible.any() else [],
    }


def _cost_rise(row: Row, reference: Row) -> dict[str, float | None]:
    """Of the cost per conversion, as a share, with its paired 95% half-width (delta method)."""
    if not (reference["cost_per_conversion"] and row["conversions"]):
        return {"mean": None, "ci95": None}
    share = row["cost_per_conversion"] / reference["cost_per_conversion"]

    def swing(of: Row) -> np.ndarray:
        """Each day's relative pull on the cost."""
        spend, won = (np.divide(of["days"][k], of[k] or 1) for k in ("revenue", "conversions"))
        return spend - won

    return {"mean": share - 1, "ci95": half_width(share * (swing(row) - swing(reference)))}


def _held(row: Row, goal: Goal) -> dict[str, bool]:
    changes, held = row["parties"] | {"cost": row["cost_rise"]}, {}
    for name, bound in goal.limits.items():
        limit = LIMITS[name]
        held[limit.held] = limit.slack(bound, 1 + (changes[limit.figure]["mean"] or 0)) >= 0
    return held


def summarise(
    scores: Mapping[str, Sequence[DayScore]],
    revenue_floor: float | None = None,
    max_cost_rise: float | None = None,
    most_listed: int = MAX_DENSE_ADVERTISERS,
    baseline: str = NO_BOOST,
    *,
    value_floor: float | None = None,
    quality_floor: float | None = None,
) -> dict[str, Row]:
    """One row per method; docs/files.md describes the fields.

    `gain_over[other]` is the paired difference in welfare as a share of one common optimum (that
    of `baseline`, or else of the first method), because under moving quality scores each method
    has an optimum of its own. Rows list each advertiser only if there are at most `most_listed`.
    """
    rows: dict[str, Row] = {
        name: _row(days) | {"baseline": baseline} for name, days in scores.items()
    }
    if baseline != NO_BOOST:
        check_choice("baseline", baseline, list(rows))
    reference = rows.get(baseline)
    optimum = (reference or next(iter(rows.values())))["days"]["optimum"]
    figures = {name: advertisers.figures_of(days) for name, days in scores.items()}
    for name, row in rows.items():
        own = figures[name]
        row["distribution"] = advertisers.distribution(own)
        if len(own.value) <= most_listed:
            row["advertisers"] = {key: column.tolist() for key, column in own._asdict().items()}
        row["gain_over"] = {
            other: ratio(np.subtract(row["days"]["welfare"], rival["days"]["welfare"]), optimum)
            for other, rival in rows.items()
            if other != name
        }
        if reference is not None:
            row["revenue_share"] = ratio(row["days"]["revenue"], reference["days"]["revenue"])
            row["cost_rise"], usual = _cost_rise(row, reference), figures[baseline]
            row["parties"] = parties.changes(row, reference)
            row["losers"] = int((own.conversions < LOSING * usual.conversions).sum())
            if name != baseline:
                row["changes"] = advertisers.changes(own, usual, scores[name][0].accounts.names)
            row |= _held(row, Goal(revenue_floor, max_cost_rise, value_floor, quality_floor))
    return rows
