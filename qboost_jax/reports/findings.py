"""What a comparison or a stress test found, in plain sentences.

Rows of format 1 lack the advertisers' side, so what speaks of it is left out where it is missing.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qboost_jax.evaluation.intervals import ROUNDING
from qboost_jax.evaluation.summary import LOSING, REACTING, Row, baseline_of, gain_of, surplus_share
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.learning.methods import RECIPES
from qboost_jax.reports import assumptions, cautions, party_views, retuning_views, verdicts
from qboost_jax.reports.page import ASSUMED, GAINED, PAID, SURE, Findings
from qboost_jax.reports.prose import called, counted, more_or_less, points, share, whole
from qboost_jax.reports.tables import amount, percent

WELFARE = (
    "Welfare is the value that advertisers win, up to their budgets, plus the quality of the ads "
    "shown. A point is 1% of the optimum: the most that any allocation could reach with hindsight."
)
_NOTABLE_RISE = 0.01  # In the cost per conversion. More goes into the headline.


def featured(rows: Mapping[str, Row]) -> str:
    """The method that a run is about: the first, but for the baseline."""
    return next((name for name in rows if name != baseline_of(rows)), baseline_of(rows))


def _gain(row: Row) -> Row | None:
    gain = gain_of(row)
    return gain if gain and gain["mean"] is not None else None


def _effect(row: Row) -> str:
    """What a method does to welfare and revenue, to follow its name."""
    gain, kept = gain_of(row) or {}, row["revenue_share"]["mean"]
    if abs(gain["mean"]) <= max(gain["ci95"] or 0, ROUNDING):
        welfare = f"makes no clear difference to welfare ({points(gain)})"
    else:
        size = points({**gain, "mean": abs(gain["mean"])}, "")
        welfare = f"{'raises' if gain['mean'] > 0 else 'lowers'} welfare by {size}"
    return welfare if kept is None else f"{welfare}, at {share(kept)} of the revenue"


def _losers(rows: Mapping[str, Row], name: str) -> str:
    return party_views.who_loses(party_views.of_method(rows, name))


def _aimed(results: Mapping[str, Any], row: Row) -> str:
    """What became of another objective than welfare."""
    objective = Goal.of(results["config"]).objective
    if (change := row.get("parties", {}).get(objective)) is None or change["mean"] is None:
        return ""
    return f"The objective, {objective}, changes by {percent(**change, sign='+', digits=1)}%. "


def _headline(results: Mapping[str, Any], name: str) -> str:
    row = results["methods"][name]
    if row["efficiency"] is None:
        return "This market has no welfare to gain: its optimum is 0."
    if _gain(row) is None:
        return f"{name} reaches {share(row['efficiency'])} of the optimum."
    said = f"Against {called(baseline_of(results['methods']))}, {called(name)} {_effect(row)}"
    if REACTING in results and _gain(results[REACTING][name]):
        reacting = _effect(results[REACTING][name])
        said += f", if bids stay as logged. With bidders who react, it {reacting}."
        return f"{said} {_losers(results[REACTING], name)}"
    if "retuning" in row:
        said += f", once advertisers have re-tuned for {row['retuning']['aim']}"
    said += f". {_aimed(results, row)}{_losers(results['methods'], name)}"
    if (rise := row.get("cost_rise", {}).get("mean") or 0) > _NOTABLE_RISE:
        return f"{said} A conversion costs {more_or_less(rise)}."
    return said


def _gained(rows: Mapping[str, Row], name: str) -> Iterator[str]:
    row, baseline = rows[name], baseline_of(rows)
    if row["efficiency"] is None:
        return
    reached = f"{name} reaches {share(row['efficiency'], row['efficiency_ci95'])} of the optimum"
    if _gain(row):
        said = f"{reached}, and {called(baseline)} {share(rows[baseline]['efficiency'])}."
        if abs(row["optimum"] - rows[baseline]["optimum"]) > ROUNDING * row["optimum"]:
            said += (
                " That gap is not quite the gain: quality scores follow the ads shown, so each "
                "method has an optimum of its own."
            )
        yield said
    elif name == baseline:
        yield f"{reached}. No other method was played."
    else:
        yield f"{reached}. For its gain and its cost, add {baseline} to the methods."
    if rivals := [other for other in rows if other not in (name, baseline)]:
        best = max(rivals, key=lambda other: rows[other]["welfare"])
        lead, kept = rows[best]["gain_over"][name], rows[best].get("revenue_share", {}).get("mean")
        which = "The other method" if len(rivals) == 1 else f"The best of {len(rivals)} others"
        revenue = "" if kept is None else f", at {share(kept)} of {called(baseline)}'s revenue"
        yield f"{which}, {best}, stands at {points(lead)} against {name}{revenue}."


def _by_advertiser(row: Row) -> Iterator[str]:
    everyone = counted(row["distribution"]["advertisers"], "advertiser")
    yield f"Conversions fall by over {1 - LOSING:.0%} for {row['losers']:,} of {everyone}."
    smallest, largest = (row["changes"]["by_size"][place] for place in (0, -1))
    if smallest is not largest and None not in (smallest["value"], largest["value"]):
        yield (
            f"The {smallest['advertisers']:,} smallest win {more_or_less(smallest['value'])} "
            f"value, and the {largest['advertisers']:,} largest {more_or_less(largest['value'])}."
        )
    for loser in row["changes"]["largest_losses"][:1]:
        yield (
            f"The largest loss of value, {amount(-loser['value'])} a day, is that of advertiser "
            f"“{loser['advertiser']}”."
        )


def _paid(rows: Mapping[str, Row], name: str, config: Mapping[str, Any]) -> Iterator[str]:
    baseline = baseline_of(rows)
    row, usual, against = rows[name], rows.get(baseline), called(baseline)
    if usual is None or name == baseline or row["revenue_share"]["mean"] is None:
        yield f"The platform's revenue is {amount(row['revenue'])} a day under {name}."
        return
    kept = row["revenue_share"]
    who = "The platform pays: its" if kept["mean"] < 1 - ROUNDING else "The platform's"
    said = f"{who} revenue is {share(**kept)} of what it is with {against}."
    if "floor_held" in row and (floor := config.get("revenue_floor")) is not None:
        said += f" That {'keeps' if row['floor_held'] else 'misses'} the floor of {whole(floor)}."
    yield said
    changes = party_views.all_changes(party_views.of_method(rows, name))
    yield f"The changes for the platform, advertisers and users are: {changes}."
    for setting in ("value_floor", "quality_floor"):
        if (limit := LIMITS[setting]).held in row:
            side = "keeps" if row[limit.held] else "misses"
            yield f"That {side} the floor of {whole(config[setting])} on {limit.figure}."
    if (rise := row.get("cost_rise", {}).get("mean")) is not None:
        said = f"Advertisers pay {more_or_less(rise)} for a conversion"
        if "cost_limit_held" in row:
            side = "within" if row["cost_limit_held"] else "past"
            said += f", which is {side} the limit of {config['max_cost_rise']:+.0%}"
        yield (
            f"{said}. After paying, they keep {share(surplus_share(row))} of what their "
            f"conversions are worth, against {share(surplus_share(usual))} with {against}."
        )
    if "changes" in row:
        yield from _by_advertiser(row)
    if row["overspend"]:
        yield f"Budgets are overspent by {amount(row['overspend'])} a day."


def _sure(
    results: Mapping[str, Any], rows: Mapping[str, Row], name: str, where: str = ""
) -> Iterator[str]:
    row, baseline = rows[name], baseline_of(rows)
    days = len(row["days"]["name"])
    if days == 1:
        yield "It rests on one day, which gives no interval. Evaluate on more before relying on it."
    else:
        yield f"Each ± is a 95% interval over {days} days, which all methods play alike."
    if days > 1 and _gain(row):
        ahead = np.greater(row["days"]["welfare"], rows[baseline]["days"]["welfare"]).sum()
        more = f"{name} has more welfare than {called(baseline)}"
        yield f"{more} on {ahead} of those {days} days{where}."
    if name in results.get("learned", [k for k, x in RECIPES.items() if not x.fixed]):
        yield (
            f"No interval covers the seed that {name} was trained or fitted from, which can move "
            "a gain by a point, and revenue or costs by several."
        )


def _cautions(results: Mapping[str, Any]) -> Iterator[str]:
    for caution in cautions.of(results):
        yield f"{caution.kind.capitalize()}: {caution.text.replace('`', '')}."


def of_comparison(results: Mapping[str, Any]) -> Findings:
    """Of the `results.json` of `train` or `evaluate`."""
    rows = results["methods"]
    name = featured(rows)
    headline, gained = _headline(results, name), list(_gained(rows, name))
    paid, sure = list(_paid(rows, name, results["config"])), list(_sure(results, rows, name))
    paid += retuning_views.sentences(results, name)
    if REACTING in results:
        paid.insert(0, "These figures are for bids as logged. A table has those for reacting ones.")
    if name in results.get("summary", {}):
        headline += f" The method {verdicts.headline(results, name)}"
        gained += results["verdicts"].values()
        paid += verdicts.declarations(results, name)
        sure += verdicts.doubtful_losses(results, name)
    elif name != baseline_of(rows):
        sure.append(
            "This is one market. Other bidders, or errors in the values, can reverse the result: "
            "the stress test tries them."
        )
    sections = {GAINED: [*gained, WELFARE], PAID: paid, SURE: [*sure, *_cautions(results)]}
    return Findings(headline, sections | {ASSUMED: assumptions.of(results)})


def of_stress(results: Mapping[str, Any]) -> Findings:
    """Of the `results.json` of `stress`."""
    scenarios, name = results["scenarios"], next(iter(results["summary"]))
    usual = verdicts.usual_scenario(results)
    paid = [
        f"These figures are for {name} in the scenario {usual}. The tables have the others.",
        *_paid(scenarios[usual], name, results["config"]),
        *verdicts.declarations(results, name),
        *retuning_views.sentences(results, name),
    ]
    sure = [
        *_sure(results, scenarios[usual], name, f" in the scenario {usual}"),
        "The verdict goes by means, and covers these scenarios alone. No bidders in them collude.",
        *verdicts.doubtful_losses(results, name),
        *_cautions(results),
    ]
    sections = {GAINED: [*results["verdicts"].values(), WELFARE], PAID: paid, SURE: sure}
    headline = f"{name} {verdicts.headline(results, name)}"
    headline += f" {_losers(scenarios[usual], name)} That is in the scenario {usual}."
    return Findings(headline, sections | {ASSUMED: assumptions.of(results)})
