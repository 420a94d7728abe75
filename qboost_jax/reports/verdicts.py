"""Whether a method holds in the stress test, and the sentences that say so."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from qboost_jax.evaluation.intervals import ROUNDING
from qboost_jax.evaluation.stress import Stress
from qboost_jax.evaluation.summary import Row, gain_of
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.learning.methods import with_robust_floor
from qboost_jax.learning.scenarios import RETUNED, STRESS, Scenario
from qboost_jax.reports import retuning_views
from qboost_jax.reports.prose import called, counted, listed, share, span, whole
from qboost_jax.reports.tables import percent


def goal_of(config: Mapping[str, Any]) -> Goal:
    """What a run's stress test asks for."""
    return with_robust_floor(Goal.of(config))


def usual_scenario(results: Mapping[str, Any]) -> str:
    """The one that stands for all: the user's own bidders, or else `paced` ones."""
    played = results["scenarios"]
    own = [name for name in played if name not in (*STRESS, *RETUNED, "logged")]
    return next(name for name in (*own, Scenario().bidders, *played) if name in played)


def _listed(scenarios: list[str]) -> str:
    return f"{counted(len(scenarios), 'scenario')} ({', '.join(scenarios)})"


def _where(found: Stress, name: str, fails: Callable[[Row], bool]) -> list[str]:
    return [scenario for scenario, rows in found.scenarios.items() if fails(rows[name])]


def _gain(row: Row, objective: str = "welfare") -> Mapping[str, float]:
    gain = gain_of(row) if objective == "welfare" else row["parties"][objective]
    return {key: figure or 0.0 for key, figure in (gain or {}).items()}


def _broken(found: Stress, name: str, goal: Goal) -> dict[str, list[str]]:
    """Each limit that `name` breaks, with the scenarios where it does."""
    broken = {}
    for setting, bound in goal.limits.items():
        limit = LIMITS[setting]
        fault = f"keeps under {whole(bound)} of {limit.figure}"
        if not limit.is_floor:
            fault = f"raises the cost per conversion by over {whole(bound)}"
        broken[fault] = [k for k, x in found.scenarios.items() if not x[name].get(limit.held, True)]
    return {fault: places for fault, places in broken.items() if places}


def _faults(found: Stress, name: str, goal: Goal) -> dict[str, list[str]]:
    losses = _where(found, name, lambda row: _gain(row, goal.objective)["mean"] < 0)
    return ({f"loses {goal.objective}": losses} if losses else {}) | _broken(found, name, goal)


def _spelled_out(faults: Mapping[str, list[str]]) -> str:
    return ", and ".join(f"{fault} in {_listed(places)}" for fault, places in faults.items())


def _kept(goal: Goal, article: str = "") -> str:
    floors = {LIMITS[key].figure: x for key, x in goal.limits.items() if LIMITS[key].is_floor}
    return listed([f"{whole(floor)} of {article}{stake}" for stake, floor in floors.items()])


def _is_unchanged(row: Row) -> bool:
    kept = row["revenue_share"]["mean"]
    return max(abs(_gain(row)["mean"]), 0 if kept is None else abs(kept - 1)) < ROUNDING


def _idleness(found: Stress, name: str, goal: Goal) -> str | None:
    """What to say of a method that is the baseline again, or else gives no boost and no fault.

    Rounding can flip one auction, which some bidders amplify, so a few scenarios may differ.
    """
    same, count = _where(found, name, _is_unchanged), len(found.scenarios)
    clear = _where(found, name, lambda x: -_gain(x)["mean"] > max(_gain(x)["ci95"], ROUNDING))
    against = called(found.baseline)
    if 2 * len(same) > count and not clear:
        broken = _spelled_out(_broken(found, name, goal))
        return (
            f"changes nothing: in {len(same)} of {counted(count, 'scenario')} its welfare and "
            f"revenue are {against}'s, to within rounding." + f" It {broken}." * bool(broken)
        )
    if found.summary[name].get("gives_no_boost") and not _faults(found, name, goal):
        return f"gives no boost, and that is no worse than {against} in any scenario."
    return None


def verdict(found: Stress, name: str, goal: Goal) -> str:
    """Whether `name` helps everywhere within the limits, and where it does worst."""
    summary, against = found.summary[name], called(found.baseline)

    def is_unsure(row: Row) -> bool:
        gain = _gain(row, goal.objective)
        return gain["mean"] <= gain["ci95"]

    if idle := _idleness(found, name, goal):
        return f"{name} {idle}"
    if failed := _faults(found, name, goal):
        sentences = [f"{name} FAILS: it {_spelled_out(failed)}."]
    else:
        sentences = [
            f"{name} holds: in all {len(found.scenarios)} scenarios it loses no {goal.objective} "
            f"and keeps {_kept(goal)}."
        ]
        if unsure := _where(found, name, is_unsure):
            sentences.append(f"Its gain is within the noise in {_listed(unsure)}.")
    sentences += retuning_views.outcome(retuning_views.retuned_in(found._asdict()), name)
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
    goal = goal_of(config)
    return {**found._asdict(), "verdicts": {x: verdict(found, x, goal) for x in found.summary}}


def headline(results: Mapping[str, Any], name: str) -> str:
    """The verdict in brief, to follow the method's name."""
    found, goal = Stress.within(results), goal_of(results["config"])
    gains = [_gain(rows[name], goal.objective)["mean"] for rows in found.scenarios.values()]
    size = span(gains, "+") + (" points" if goal.objective == "welfare" else "%")
    if idle := _idleness(found, name, goal):
        return idle
    if failed := _faults(found, name, goal):
        what = [f"{fault} in {len(places)}" for fault, places in failed.items()]
        return (
            f"fails the stress test: it {listed(what)} of {len(gains)} scenarios. Across them, "
            f"{goal.objective} changes by {size}."
        )
    size += f" of {goal.objective}" * (goal.objective != "welfare")
    return (
        f"holds in all {len(gains)} stress scenarios: it gains {size}, and keeps at least "
        f"{_kept(goal, 'the ')}."
    )


def doubtful_losses(results: Mapping[str, Any], name: str) -> Iterator[str]:
    objective = goal_of(results["config"]).objective
    gains = (_gain(rows[name], objective) for rows in results["scenarios"].values())
    losses = [gain for gain in gains if gain["mean"] < 0]
    if doubtful := sum(-loss["mean"] <= loss["ci95"] for loss in losses):
        yield (
            f"In {doubtful} of the {counted(len(losses), 'scenario')} where it loses {objective}, "
            "the loss is within its interval."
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
