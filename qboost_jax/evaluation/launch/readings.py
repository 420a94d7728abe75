"""What each design reads, how far that is from a full launch, and how long it must run.

A reading is the treated arm's mean for each request, over the control arm's, less 1. An experiment
detects an effect when a two-sided t-test of its days' differences passes at 5%.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from qboost_jax.evaluation.intervals import half_width
from qboost_jax.evaluation.launch.arms import METRICS, TOTALS
from qboost_jax.evaluation.launch.designs import Played

_LEVEL, _FEWEST_DAYS = 0.05, 2
_EXACT_BELOW = 1000  # Days. Beyond that the t distribution is the normal one.
#: A bias is tolerable while it may be under this, or under that share of the true effect.
_SMALL_BIAS, _SMALL_SHARE = 0.005, 0.25
_VARIANCE, _REQUESTS = map(TOTALS.index, ("variance", "requests"))


def days_needed(effect: float, spread: float, power: float) -> int | None:
    """If one day's reading has the standard deviation `spread`. None if there is no effect."""
    if not effect:
        return None
    if not (noise := spread / abs(effect)):
        return _FEWEST_DAYS
    days = math.ceil((noise * (stats.norm.isf(_LEVEL / 2) + stats.norm.ppf(power))) ** 2)
    days = max(days, _FEWEST_DAYS)
    while days < _EXACT_BELOW:
        critical = stats.t.isf(_LEVEL / 2, days - 1)
        if not stats.nct.sf(critical, days - 1, days**0.5 / noise) < power:
            break
        days += 1
    return days


def _change(arms: np.ndarray) -> tuple[float, np.ndarray]:
    """Of the first of `[..., 2]` over the second; and each entry's first-order error in that."""
    treated, control = np.moveaxis(arms, -1, 0)
    if not (mean := control.mean()):
        return 0.0, np.zeros_like(control)
    ratio = treated.mean() / mean
    return (treated.mean() - mean) / abs(mean), (treated - ratio * control) / abs(mean)


def _interval(errors: np.ndarray) -> float | None:
    """Of `[days, draws]`: over the days, or over the draws of a single one."""
    return half_width(errors.mean(axis=1) if len(errors) > 1 else errors[0])


def _reading(totals: np.ndarray, launch: np.ndarray, metric: str, power: float) -> dict[str, Any]:
    """`totals` is `[days, draws, arms, TOTALS]`, and `launch` the same with one draw."""
    place, scale = TOTALS.index(metric), launch[..., _REQUESTS] / totals[..., _REQUESTS]
    whole_days = scale * totals[..., place]
    (reads, errors), (truth, true_errors) = _change(whole_days), _change(launch[..., place])
    bias, width = reads - truth, _interval(errors - true_errors)
    # A design that reads less than the truth needs longer, and one with the wrong sign never ends.
    effect = truth
    if abs(bias) > (width or 0):
        effect = min(abs(reads), abs(truth)) if reads * truth > 0 else 0
    spread = float(errors.std(ddof=1))
    found = {"reads": reads, "reads_ci95": _interval(errors), "bias": bias, "ci95": width}
    found |= {"daily_spread": spread, "days": days_needed(effect, spread, power)}
    if metric == "value" and effect:
        luck = (scale**2 * totals[..., _VARIANCE]).sum(axis=-1).mean() / whole_days.mean() ** 2
        found["days_by_conversions"] = days_needed(effect, (spread**2 + luck) ** 0.5, power)
    return found


def _excess_bias(readings: dict[str, dict], launch: dict[str, dict]) -> float:
    """Over 1 if it surely misleads on some metric."""
    return max(
        (abs(x["bias"]) - (x["ci95"] or 0))
        / max(_SMALL_BIAS, _SMALL_SHARE * abs(launch[metric]["mean"]))
        for metric, x in readings.items()
    )


def summary(days: Sequence[Played], power: float) -> dict[str, Any]:
    """The fields of `results.json`. It recommends the quickest design that does not mislead."""
    whole = np.array([day.launch for day in days])[:, None]
    launch = {}
    for metric in METRICS:
        mean, errors = _change(whole[..., TOTALS.index(metric)])
        launch[metric] = {"mean": mean, "ci95": half_width(errors[:, 0])}
    designs = {
        name: {x: _reading(totals, whole, x, power) for x in METRICS}
        for name in days[0].designs
        for totals in [np.array([day.designs[name] for day in days])]
    }
    excess = {name: _excess_bias(readings, launch) for name, readings in designs.items()}

    def demerit(name: str) -> tuple[float, ...]:
        return max(excess[name], 1), *(designs[name][x]["days"] or math.inf for x in METRICS)

    revenue = whole[:, 0, 1, TOTALS.index("revenue")].sum()
    return {
        "launch": launch,
        "designs": designs,
        "misleading": [name for name in designs if excess[name] > 1],
        "recommended": min(designs, key=demerit),
        "unpaced_revenue": sum(day.unpaced for day in days) / revenue if revenue else 0.0,
    }
