"""The report of `ab_test`: its recommendation, table and plot."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.evaluation.launch.arms import METRICS
from qboost_jax.evaluation.launch.designs import FEWEST_TO_PACE
from qboost_jax.reports import assumptions, cautions, plots, realism_views
from qboost_jax.reports.page import ASSUMED, SURE, Findings, Page, Picture, Titled
from qboost_jax.reports.prose import called, counted, listed, whole
from qboost_jax.reports.tables import Table, percent

PICTURE = "designs"
_MUCH_UNPACED = 0.1  # Of revenue.
_FEW_DAYS = 10
_BACKING = {"facecolor": "white", "linewidth": 0, "pad": 1}
_MEANINGS = {
    "request_split": "treats requests at random, and both arms spend the same budgets",
    "budget_split": "also splits every budget, which makes two separate markets",
    "switchback": "treats all requests in random periods of each day, from the same budgets",
}


def _words(design: str) -> str:
    return design.replace("_", " ")


def _change(mean: float, ci95: float | None = None) -> str:
    return percent(mean, ci95, "+", 1)


def _days(reading: Mapping[str, Any]) -> str:
    return "never" if reading["days"] is None else f"{reading['days']:,}"


def recommendation(results: Mapping[str, Any]) -> str:
    name, config = results["recommended"], results["config"]
    own = results["designs"][name]
    days = [f"{x} in {counted(own[x]['days'], 'day')}" for x in METRICS if own[x]["days"]]
    if not any(results["launch"][x]["mean"] for x in METRICS):
        return f"There is nothing to test: {results['tested']} changes nothing here."
    worst = max(METRICS, key=lambda metric: abs(own[metric]["bias"]))
    off = f"{100 * abs(own[worst]['bias']):.1f} points"
    how = f"it comes within {off} of what a full launch would give"
    if name in results["misleading"]:
        how = f"every design misleads here, and this one least, though by {off} on {worst}"
    found = f"it detects the effect on {listed(days)}" if days else "it detects no true effect"
    return f"Run a {_words(name)} at {whole(config['share'])}: {how}, and {found}."


def too_small(results: Mapping[str, Any]) -> str | None:
    if (share := results["unpaced_revenue"]) < _MUCH_UNPACED:
        return None
    return (
        f"split budgets are too small to pace: {share:.0%} of revenue is from campaigns whose "
        f"budget in the smaller arm would buy under {FEWEST_TO_PACE} impressions a day. If these "
        "days are a sample of your traffic, plan again on all of it"
    )


def table(results: Mapping[str, Any]) -> Table:
    rows = []
    for metric in METRICS:
        rows.append(
            [f"{metric}: full launch", _change(*results["launch"][metric].values()), "-", "-"]
        )
        for name, design in results["designs"].items():
            own = design[metric]
            cells = _change(own["reads"], own["reads_ci95"]), _change(own["bias"], own["ci95"])
            rows.append([f"{metric}: {name}", *cells, _days(own)])
    return Table(["metric: design", "reads, %", "bias, points", "days needed"], rows)


def plot(results: Mapping[str, Any]) -> Figure:
    designs = results["designs"]
    figure, panels = plots.panels(1, len(METRICS), (3.9, 3.2))
    for axes, metric in zip(panels, METRICS, strict=True):
        mean, width = (100 * (results["launch"][metric][x] or 0) for x in ("mean", "ci95"))
        axes.axvspan(mean - width, mean + width, color="#5B9A1E", alpha=0.2, lw=0)
        axes.axvline(mean, color="#5B9A1E", label="a full launch")
        axes.axvline(0, color="#444444", lw=0.8)
        for row, (name, design) in enumerate(designs.items()):
            own, colour = design[metric], "#002B7F" if name == results["recommended"] else "#777777"
            reads, error = 100 * own["reads"], 100 * (own["reads_ci95"] or 0)
            axes.errorbar(reads, row, xerr=error, marker="o", color=colour)
            said = counted(own["days"], "day") if own["days"] else "never"
            axes.text(reads, row - 0.17, said, ha="center", color=colour, bbox=_BACKING)
        names = [_words(name) if axes is panels[0] else "" for name in designs]
        axes.set_yticks(np.arange(len(designs)), names)
        axes.set(title=metric, xlabel="what it reads, % change", ylim=(len(designs) - 0.5, -0.6))
        axes.margins(x=0.18)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center")
    return figure


def _read(results: Mapping[str, Any]) -> Iterator[str]:
    launch = listed([f"{x} by {_change(*results['launch'][x].values())}%" for x in METRICS])
    yield f"Against {called(results['config']['baseline'])}, a full launch changes {launch}."
    for name, design in results["designs"].items():
        reads = listed([f"{_change(design[x]['reads'])}%" for x in METRICS])
        verdict = ", which misleads" * (name in results["misleading"])
        yield f"A {_words(name)} {_MEANINGS[name]}. It would read {reads}{verdict}."


def _sure(results: Mapping[str, Any]) -> Iterator[str]:
    config, own = results["config"], results["designs"][results["recommended"]]
    yield (
        f"The days needed give a chance of {whole(config['power'])} that a two-sided t-test of the "
        "daily differences passes at 5%. Run a whole week at least, since weekdays differ."
    )
    if days := own["value"].get("days_by_conversions"):
        yield (
            "Value is counted in expected conversions. If you count those that happen, it takes "
            f"{counted(days, 'day')}."
        )
    launch = results["launch"].items()
    if unsure := [x for x, found in launch if 0 < abs(found["mean"]) < (found["ci95"] or 0)]:
        yield f"The effect on {listed(unsure)} may be 0, so the days needed for it are a guess."
    if (count := len(config["eval_days"])) < _FEW_DAYS:
        yield f"With {counted(count, 'day')} to judge by, live days may vary more than these."
    yield "Advertisers do not re-tune during an experiment. `stress` shows what lasts once they do."
    for text in filter(None, [too_small(results), *(x.text for x in cautions.of(results))]):
        yield f"{text[0].upper()}{text[1:]}."


def page(results: Mapping[str, Any], png: bytes, command: str) -> Page:
    sections = {
        "What each design would read": list(_read(results)),
        SURE: list(_sure(results)),
        ASSUMED: assumptions.of(results),
    }
    found = realism_views.put_first(results, Findings(recommendation(results), sections))
    caption = (
        "A design is fair where its mark is on the green line. Each has the days that it needs."
    )
    note = "Changes are for each request, against the control arm, with 95% intervals."
    return Page(
        f"How to test {results['tested']} live",
        found,
        {PICTURE: Picture("Each design beside a full launch", caption, png)},
        {PICTURE: Titled("Every design", table(results), note)},
        command,
    )
