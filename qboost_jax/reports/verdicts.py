"""Whether a method holds in the stress test, and the sentences that say so."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from qboost_jax.evaluation.stress import ROUNDING, Stress
from qboost_jax.evaluation.summary import Row, gain_of
from qboost_jax.learning.methods import ROBUST_FLOOR
from qboost_jax.learning.scenarios import STRESS, Scenario
from qboost_jax.reports.prose import called, counted, listed, share, span
from qboost_jax.reports.tables import percent


def floor_of(config: Mapping[str, Any]) -> float:
    """The share of revenue that a run's stress test asks for."""
    return ROBUST_FLOOR if config.get("revenue_floor") is None else config["revenue_floor"]


def _limits(config: Mapping[str, Any]) -> tuple[float, float | None]:
    return floor_of(config), config.get("max_cost_rise")


def usual_scenario(results: Mapping[str, Any]) -> str:
    """The one that stands for all: the user's own bidders, or else `paced` ones."""
    own = (name for name in results["scenarios"] if name not in (*STRESS, "logged"))
    return next(own, Scenario().bidders)


def _listed(scenarios: list[str]) -> str:
    return f"{counted(len(scenarios), 'scenario')} ({', '.join(scenarios)})"


def _where(found: Stress, name: str, fails: Callable[[Row], bool]) -> list[str]:
    return [scenario for scenario, rows in found.scenarios.items() if fails(rows[name])]


def _gain(row: Row) -> Mapping[str, float]:
    return {key: figure or 0.0 for key, figure in (gain_of(row) or {}).items()}


def _faults(
    found: Stress, name: str, floor: float, max_cost_rise: float | None
) -> dict[str, list[str]]:
    """Each way in which `name` fails, with the scenarios where it does."""
    checks: dict[str, Callable[[Row], bool]] = {
        "loses welfare": lambda row: _gain(row)["mean"] < 0,
        f"keeps under {floor:.0%} of revenue": lambda row: not row["floor_held"],
        f"raises the cost per conversion by over {max_cost_rise or 0:.0%}": lambda row: (
            not row.get("cost_limit_held", True)
        ),
    }
    return {fault: at for fault, fails in checks.items() if (at := _where(found, name, fails))}


def _is_unchanged(row: Row) -> bool:
    kept = row["revenue_share"]["mean"]
    return max(abs(_gain(row)["mean"]), 0 if kept is None else abs(kept - 1)) < ROUNDING


def _idleness(found: Stress, name: str, faults: Mapping[str, list[str]]) -> str | None:
    """What to say of a method that is the baseline again, or else gives no boost and no fault.

    Rounding can flip one auction, which some bidders amplify, so a few scenarios may differ.
    """
    same, count = _where(found, name, _is_unchanged), len(found.scenarios)
    clear = _where(found, name, lambda x: -_gain(x)["mean"] > max(_gain(x)["ci95"], ROUNDING))
    against = called(found.baseline)
    if 2 * len(same) > count and not clear:
        return (
            f"changes nothing: in {len(same)} of {counted(count, 'scenario')} its welfare and "
            f"revenue are {against}'s, to within rounding."
        )
    if found.summary[name].get("gives_no_boost") and not faults:
        return f"gives no boost, and that is no worse than {against} in any scenario."
    return None


def verdict(found: Stress, name: str, floor: float, max_cost_rise: float | None) -> str:
    """Whether `name` helps everywhere within the limits, and where it does worst."""
    summary, where = found.summary[name], functools.partial(_where, found, name)
    against, places = called(found.baseline), _faults(found, name, floor, max_cost_rise)
    if idle := _idleness(found, name, places):
        return f"{name} {idle}"
    if failed := [f"{fault} in {_listed(scenarios)}" for fault, scenarios in places.items()]:
        sentences = [f"{name} FAILS: it {', and '.join(failed)}."]
    else:
        sentences = [
            f"{name} holds: in all {len(found.scenarios)} scenarios it loses no welfare and keeps "
            f"{floor:.0%} of revenue."
        ]
        if unsure := where(lambda row: _gain(row)["mean"] <= _gain(row)["ci95"]):
            sentences.append(f"Its gain is within the noise in {_listed(unsure)}.")
    worst = {
        "worst_gain": "Its worst case is {scenario}, at {signed} points.",
        "worst_revenue": "Revenue is lowest with {scenario}, at {plain}% of {against}'s.",
        "worst_cost_rise": "The cost per conversion is highest with {scenario}, at {signed}%.",
        "worst_value": "Advertisers' value fares worst with {scenario}, at {signed}%.",
        "worst_quality": "Quality fares worst with {scenario}, at {signed}%.",
    }
    for key, sentence in worst.items():
        if case := summary.get(key):
            signed, plain = (percent(case["mean"], case["ci95"], sign, 1) for sign in ("+", ""))
            sentences.append(sentence.format(**case, signed=signed, plain=plain, against=against))
    mean = percent(**summary["mean_gain_over"][found.baseline], sign="+", digits=1)
    return " ".join([*sentences, f"Its mean over the bidders is {mean} points."])


def with_verdicts(found: Stress, config: Mapping[str, Any]) -> dict[str, Any]:
    """What a stress test adds to `results.json`."""
    limits = _limits(config)
    return {**found._asdict(), "verdicts": {x: verdict(found, x, *limits) for x in found.summary}}


def headline(results: Mapping[str, Any], name: str) -> str:
    """The verdict in brief, to follow the method's name."""
    found = Stress.within(results)
    floor, max_cost_rise = _limits(results["config"])
    gains = [_gain(rows[name])["mean"] for rows in found.scenarios.values()]
    if idle := _idleness(found, name, failed := _faults(found, name, floor, max_cost_rise)):
        return idle
    if failed:
        what = [f"{fault} in {len(places)}" for fault, places in failed.items()]
        return (
            f"fails the stress test: it {listed(what)} of {len(gains)} scenarios. Across them, "
            f"welfare changes by {span(gains, '+')} points."
        )
    return (
        f"holds in all {len(gains)} stress scenarios: it gains {span(gains, '+')} points, and "
        f"keeps at least {floor:.0%} of the revenue."
    )


def doubtful_losses(results: Mapping[str, Any], name: str) -> Iterator[str]:
    gains = (_gain(rows[name]) for rows in results["scenarios"].values())
    losses = [gain for gain in gains if gain["mean"] < 0]
    if doubtful := sum(-loss["mean"] <= loss["ci95"] for loss in losses):
        yield (
            f"In {doubtful} of the {counted(len(losses), 'scenario')} where it loses welfare, the "
            "loss is within its interval."
        )


def declarations(results: Mapping[str, Any], name: str) -> Iterator[str]:
    found, baseline = results["declarations"], Stress.within(results).baseline
    own, usual = (found.get(x, {}).get("surplus", {}).get("mean") for x in (name, baseline))
    if own is not None and usual is not None:
        yield (
            f"By declaring a false target cost or budget, an advertiser can add {share(own)} of "
            f"its value to its surplus, against {share(usual)} with {called(baseline)}. "
            f"That is the mean of the {len(found[name]['surplus']['gains'])} who tried."
        )
