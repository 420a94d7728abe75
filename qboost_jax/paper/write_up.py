"""The study's report: what was run, and every table and figure that its parts allow."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qboost_jax.paper import literal_views
from qboost_jax.paper.claims import claims_table
from qboost_jax.paper.figures import all_figures
from qboost_jax.paper.tables import Results, Titled, all_tables
from qboost_jax.reports.report import write_report
from qboost_jax.reports.tables import Table


def _introduction(
    results: Results, config: Mapping[str, Any], stand_ins: Sequence[str] | None
) -> str:
    training = f"{config['train_days']} training days"
    if config["first_train_days"]:
        training = f"training until it stops improving, for at most {config['train_days']} days"
    if "money" in results:
        training += f" ({config['budget_train_days']} for qboost_budget)"
    agents = "our own learned bidders" if stand_ins is None else "AuctionNet's official agents"
    if stand_ins:
        agents += f", with ours standing in for {', '.join(stand_ins)}"
    days = next(iter(results["main"].values()))["methods"]["no_boost"]["days"]["name"]
    return (
        f"{config['impressions']:,} impressions a day; {training}; evaluation days: {len(days)}; "
        f"{agents}; seed {config['seed']}; η = {config['eta']:g}; {config['budget_rule']} budgets; "
        f"{config['quality_dynamics']} quality dynamics. Unless a title says otherwise, each ± is "
        "a 95% interval over those days, paired where two methods are compared. The paper does not "
        "give its traffic size, so compare efficiencies and rankings with its rows, not absolute "
        "figures."
    )


def write_up(
    folder: Path, results: Results, config: Mapping[str, Any], stand_ins: Sequence[str] | None
) -> Table:
    """Returns the table of claims. `stand_ins` is None if no official agent was used."""
    claims = claims_table(results)
    tables = {"claims": Titled("The paper's claims", claims), **all_tables(results)}
    figures = all_figures(results)
    if "literal" in results:
        ((population, long),), (found,) = results["literal"].items(), results["search"].values()
        tables |= literal_views.tables(population, found, long, config["literal_impressions"])
        figures["literal"] = literal_views.figure(population, found, long)
    introduction = _introduction(results, config, stand_ins)
    write_report(folder, "q-Boost, measured again", introduction, tables, figures)
    return claims
