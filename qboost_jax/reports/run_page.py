"""The report of `train`, `evaluate`, `stress` or `sweep`, from its results and its plots."""

from collections.abc import Iterator, Mapping
from typing import Any

from qboost_jax.evaluation.grid import over_seeds
from qboost_jax.evaluation.stress import Stress
from qboost_jax.evaluation.summary import REACTING, Row, baseline_in
from qboost_jax.reports import (
    assumptions,
    cautions,
    findings,
    realism_views,
    retuning_views,
    stress_views,
    sweep_findings,
    sweep_views,
    verdicts,
)
from qboost_jax.reports.page import Findings, Page, Picture, Titled
from qboost_jax.reports.prose import called
from qboost_jax.reports.tables import Table, amount, results_table

#: Each plot's file name, title and caption, in the order of the page.
PICTURES = {
    "simulator_check": (
        "The simulator beside the log",
        "The nearer the two, the more a verdict on this log is worth.",
    ),
    "parties": (
        "The three parties",
        "Each dot is a setting, played on the evaluation days. Up and to the right is better. The "
        "choice keeps its floors with a margin, and for a robust method in other markets too.",
    ),
    "frontier": (
        "Welfare against revenue",
        "Higher is better for advertisers and users together, and further right for the platform.",
    ),
    "stress": (
        "The stress test",
        "Each row is another market, played with the method unchanged. A mark in a red band fails.",
    ),
    "heat_maps": (
        "Every setting",
        "Brighter is higher. Read each setting's gain beside its revenue.",
    ),
    "advertisers": (
        "Who gains and who pays",
        "A boost moves impressions between advertisers, so some lose even where the total rises.",
    ),
    "welfare_ratio": (
        "Through the day",
        "A line over 100% is ahead of the optimum for now, which saves budgets for later.",
    ),
    "loss": ("Training", "How far the network falls short, by training day."),
    "regret": (
        "Regret",
        "The same shortfall, summed. No boosts could have done better by more than this.",
    ),
}
_TERMS = (
    "Means over the evaluation days. Efficiency is welfare over the optimum. Commercial is welfare "
    "without quality. An ROI violation is an advertiser who paid more than its conversions are "
    "worth; surplus is that worth less what all paid. A loser loses over a tenth of its "
    "conversions. Value is the worth of all conversions, and each change is against the baseline."
)


def _movers(name: str, row: Row) -> Iterator[tuple[str, Titled]]:
    changes = row.get("changes", {"largest_losses": [], "largest_gains": []})
    figures = ("value", "spend", "conversions")
    if movers := [*changes["largest_losses"], *reversed(changes["largest_gains"])]:
        body = [[mover["advertiser"], *(amount(mover[x]) for x in figures)] for mover in movers]
        note = f"Their change in a day under {name}, against {called(baseline_in(row))}."
        table = Table(["advertiser", *figures], body)
        yield "movers", Titled("The advertisers who lose and gain most", table, note)


def _knobs(fits: Mapping[str, Row]) -> Table:
    def knobs(fit: Row) -> str:
        names = list(fit)[: list(fit).index("revenue_floor")]
        return ", ".join(f"{name} {fit[name]:g}" for name in names)

    return Table(["method", ""], [[name, knobs(fit)] for name, fit in fits.items()])


def _tables(results: Mapping[str, Any]) -> Iterator[tuple[str, Titled]]:
    if check := results.get(realism_views.FIELD):
        title, note = "The simulator beside the log", realism_views.NOTE
        yield realism_views.FIELD, Titled(title, realism_views.table(check), note)
    if "cells" in results:
        table = sweep_views.table(over_seeds(results["cells"]))
        yield "sweep", Titled("Every setting and method", table, "Each ± is over seeds.")
        return
    if rows := results.get("methods"):
        yield "methods", Titled("Every method", results_table(rows), _TERMS)
    if REACTING in results:
        yield REACTING, Titled("The same, with bidders who react", results_table(results[REACTING]))
    if "scenarios" in results:
        found = Stress.within(results)
        note = f"Gain, revenue and cost are against {called(found.baseline)} in the same scenario."
        yield "scenarios", Titled("Every scenario", stress_views.scenario_table(found), note)
        described = [[name, assumptions.of_scenario(name)] for name in found.scenarios]
        yield "scenario_names", Titled("What each scenario is", Table(["scenario", ""], described))
        if found.declarations:
            note = "What the best false declaration gains, in percent of an advertiser's value."
            table = stress_views.declaration_table(found)
            yield "declarations", Titled("False declarations", table, note)
        rows = rows or found.scenarios[verdicts.usual_scenario(results)]
    if retuned := retuning_views.retuned_in(results):
        table = retuning_views.table(retuned)
        yield "retuning", Titled("What advertisers come to declare", table, retuning_views.NOTE)
    assert rows is not None
    yield from _movers(name := findings.featured(rows), rows[name])
    if fits := cautions.fits_in(results):
        yield "fits", Titled("What was fitted on training days", _knobs(fits))


def _titled_findings(results: Mapping[str, Any]) -> tuple[str, Findings]:
    if "cells" in results:
        return f"A sweep of {results['config']['method']}", sweep_findings.of_sweep(results)
    if "methods" in results:
        name = findings.featured(results["methods"])
        return f"What {name} gains and costs", findings.of_comparison(results)
    return f"{next(iter(results['summary']))} under stress", findings.of_stress(results)


def titled_findings(results: Mapping[str, Any]) -> tuple[str, Findings]:
    title, found = _titled_findings(results)
    return title, realism_views.put_first(results, found)


def page(results: Mapping[str, Any], pngs: Mapping[str, bytes], command: str) -> Page:
    """`pngs` holds those of `PICTURES` that the run has."""
    pictures = {name: Picture(*said, pngs[name]) for name, said in PICTURES.items() if name in pngs}
    return Page(*titled_findings(results), pictures, dict(_tables(results)), command)
