"""The search for the published network's settings, and its long run, as tables and a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qboost_jax.experiment.own_code import as_file_name
from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.paper import published, verdicts
from qboost_jax.paper.design import LITERALS, PAPER_BASELINES, seeds_of
from qboost_jax.paper.long_run import BEST, NAME
from qboost_jax.paper.tables import Run, best_rival, margin, over_seeds, paper_margins
from qboost_jax.reports import plots
from qboost_jax.reports.page import Picture, Titled
from qboost_jax.reports.tables import Table, percent

_LABELS = dict(zip(LITERALS, ("with the C-layer", "without"), strict=True))


def _search_table(found: Run, name: str) -> Table:
    def cell(trial: Mapping[str, Any]) -> str:
        last, days = trial["welfare"][-1], found["stage_days"][len(trial["welfare"]) - 1]
        gain = "diverged" if last is None else f"{100 * (last / found['no_boost'] - 1):+z.1f}"
        return f"{gain} ({days})"

    cells = {(x["learning_rate"], x["tau"]): cell(x) for x in found["trials"][name]}
    rates, taus = (list(dict.fromkeys(axis)) for axis in zip(*cells, strict=True))
    rows = [[f"{rate:g}", *(cells[rate, tau] for tau in taus)] for rate in rates]
    return Table(["learning rate", *(f"τ = {tau:g}" for tau in taus)], rows)


def _result_row(label: str, run: Run, names: Sequence[str]) -> list[str]:
    rows = [run["methods"][name] for name in names]
    gains = [row["gain_over"].get(NO_BOOST, {"mean": 0})["mean"] for row in rows]
    return [
        label,
        over_seeds([row["efficiency"] for row in rows]),
        over_seeds(gains, "+"),
        over_seeds([margin(run, name) for name in names], "+"),
        over_seeds([row["revenue_share"]["mean"] for row in rows]),
    ]


def _paper_row(column: int) -> list[str]:
    ours, none = (published.WELFARE[name][column] for name in ("qboost", NO_BOOST))
    revenue = published.REVENUE["qboost"][column] / published.REVENUE[NO_BOOST][column]
    return [
        "the paper",
        percent(ours / published.OPTIMUM, digits=1),
        percent((ours - none) / published.OPTIMUM, sign="+", digits=1),
        percent(paper_margins()[column], sign="+", digits=1),
        percent(revenue, digits=1),
    ]


def _results_table(population: str, found: Run, long: Run, impressions: int) -> Table:
    rival = best_rival(long["methods"], PAPER_BASELINES)
    small = f"{impressions:,} impressions"
    rows = [
        *(_paper_row(k) for k, name in enumerate(published.POPULATIONS) if name == population),
        _result_row("its last weights", long, [NAME]),
        _result_row(f"its best weights (day {long['best_day']})", long, [BEST]),
        _result_row("the C-layer alone (uniform_c)", long, ["uniform_c"]),
        _result_row(f"the best baseline ({rival})", long, [rival]),
        *(
            _result_row(f"{small}, {label}", found, seeds_of(name, found["methods"]))
            for name, label in _LABELS.items()
        ),
    ]
    return Table(["", "efficiency", "over no boost", "over the best baseline", "revenue"], rows)


def search_tables(searches: Mapping[str, Run]) -> dict[str, Titled]:
    """By file name, given `literal.search`'s result in each population."""
    title = (
        "The network as published, trained on small days and played at the study's size, in % and "
        "points; ± and verdicts are over training seeds"
    )
    made = {"published": Titled(title, verdicts.table(searches))}
    for place, (population, found) in enumerate(searches.items()):
        for name in found["trials"]:
            made[f"{as_file_name(population) if place else name}_search"] = Titled(
                f"Search with {population} bidders, {_LABELS[name]}: % of welfare over no boost on "
                "the validation days (days trained)",
                _search_table(found, name),
            )
    return made


def search_figure(searches: Mapping[str, Run]) -> Picture:
    figure, (panel,) = plots.panels(1, 1, (max(0.75 * len(searches), 4.5), 3.6))
    for place, (population, found) in enumerate(searches.items()):
        leads = 100 * np.array(verdicts.lead(verdicts.played(found)).by_seed)
        stated = verdicts.stated_lead(population)
        ours, theirs = ("here, one dot a seed", "the paper") if not place else (None, None)
        across = place + np.linspace(-0.2, 0.2, len(leads))
        panel.plot(across, leads, "o", ms=4, color=plots.style(NAME)["color"], label=ours)
        panel.plot(place, np.nan if stated is None else 100 * stated, "k_", ms=24, label=theirs)
    panel.axhline(0, color="black", lw=0.8)
    panel.set_xticks(range(len(searches)), list(map(plots.label, searches)))
    panel.set(ylabel="points over the best baseline", title="The network as published, tuned")
    figure.legend(loc="outside lower center", ncols=2)
    caption = "Each population has a search of its own, whose winner trains from every seed."
    return Picture("The published network in each population", caption, plots.png(figure))


def long_run_table(population: str, found: Run, long: Run, impressions: int) -> Titled:
    """`found` is from `literal.search`, on days of that many `impressions`."""
    rate, tau = long["setting"]
    title = (
        f"The network as published, with {population} bidders, a learning rate of {rate:g} and "
        f"τ = {tau:g}, in % and points; ± is over training seeds"
    )
    return Titled(title, _results_table(population, found, long, impressions))


def figure(population: str, found: Run, long: Run) -> Picture:
    figure, (small, full) = plots.panels(1, 2, (5.5, 3.8))
    for name, label in _LABELS.items():
        for place, seeded in enumerate(seeds_of(name, found["losses"])):
            gaps = 100 * np.reshape(found["losses"][seeded], (-1, 2))[:, 1]
            days, means, _ = plots.running_mean(gaps)
            colour = plots.style(name if name == NAME else NO_BOOST)["color"]
            small.plot(days, means, color=colour, lw=1, label=None if place else label)
    small.set(title="Small days, one line a seed", ylabel="welfare missed, % (running mean)")
    small.legend()
    days, welfare = np.transpose(long["validation"])
    full.plot(days, 100 * (welfare / long["no_boost"] - 1), marker="o", **plots.style(NAME))
    full.axhline(0, **plots.style(NO_BOOST))
    full.set(title="The long run, on its validation day", ylabel="welfare over no boost, %")
    for panel in (small, full):
        panel.set(xlabel="training day", xlim=0)
    figure.suptitle(f"The network as published, with {plots.label(population)} bidders")
    caption = "Its search's winners on small days, and then the best of them at the study's size."
    return Picture("The network as published", caption, plots.png(figure))
