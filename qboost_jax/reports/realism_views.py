"""The check of the simulator against a log: its sentences, its table and its plot."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from qboost_jax.evaluation.platform.realism import LIMITS, SIDES
from qboost_jax.reports import plots
from qboost_jax.reports.page import Findings
from qboost_jax.reports.prose import listed, share
from qboost_jax.reports.tables import Table, amount, percent

#: The check's field in `results.json`.
FIELD = "simulator_check"
HEADING = "Whether the simulator matches the log"
NOTE = (
    "The baseline with bidders who react, on the evaluation days. Spend is off by the sum of all "
    "differences, as a share of the logged revenue. A budget binds if 95% of it is spent."
)


def _gaps(check: Mapping[str, Any]) -> dict[str, str]:
    logged, simulated = (share(check["binding"][side]) for side in SIDES)
    return {
        "revenue": f"earns {share(1 + check['revenue']['gap'])} of the logged revenue",
        "campaigns": f"is {share(check['campaigns']['gap'])} off in spend by campaign",
        "hours": f"is {share(check['hours']['gap'])} off in spend by hour",
        "binding": f"has {simulated} of the budgets bind, where the log has {logged}",
    }


def _said(check: Mapping[str, Any], names: list[str]) -> str:
    gaps = listed([_gaps(check)[name] for name in names])
    return f"with {check['bidders']} bidders, the baseline {gaps}"


def warning(results: Mapping[str, Any]) -> str | None:
    """Where the two are far apart."""
    if not (check := results.get(FIELD)) or not check["far"]:
        return None
    return f"the simulator is far from this log: {_said(check, check['far'])}"


def put_first(results: Mapping[str, Any], findings: Findings) -> Findings:
    """`findings`, after what the check found."""
    if not (check := results.get(FIELD)):
        return findings
    said, headline = [f"On these days, {_said(check, list(LIMITS))}."], findings.headline
    if far := warning(results):
        headline = f"T{far[1:]}. So doubt what follows. {headline}"
        said.append(
            "That is far. Check the auction with inspect, and try bidders who are more like the "
            "platform's, such as --bidders=throttled or your own."
        )
    else:
        said.append("That is near, though it does not show how they would answer a boost.")
    return Findings(headline, {HEADING: said, **findings.sections})


def table(check: Mapping[str, Any]) -> Table:
    cells = {
        "revenue": ["revenue", *(amount(check["revenue"][x]) for x in SIDES)],
        "campaigns": ["spend by campaign", "", ""],
        "hours": ["spend by hour", "", ""],
        "binding": ["budgets that bind %", *(f"{100 * check['binding'][x]:.1f}" for x in SIDES)],
    }
    rows = [
        [*own, percent(check[name]["gap"], digits=1), "far" if name in check["far"] else "near"]
        for name, own in cells.items()
    ]
    played = f"with {check['bidders']} bidders"
    return Table(["simulator check", "logged", played, "off by %", ""], rows)


def plot(check: Mapping[str, Any]) -> Figure:
    figure, (by_campaign, by_hour) = plots.panels(1, 2, (5.4, 4.2))
    grey, blue = (plots.style(name)["color"] for name in ("no_boost", "qboost"))
    names = ("in the log", f"with {plots.label(check['bidders'])} bidders")
    logged, simulated = (check["campaigns"][side] for side in SIDES)
    top = max(*logged, *simulated)
    by_campaign.plot([0, top], [0, top], color=grey, lw=1, label="the same")
    by_campaign.plot(logged, simulated, "o", color=blue, ms=4, alpha=0.7, label="a campaign")
    by_campaign.set(title="Spend by campaign", xlabel=names[0], ylabel=names[1])
    for side, colour, name in zip(SIDES, (grey, blue), names, strict=True):
        by_hour.stairs(check["hours"][side], baseline=None, color=colour, lw=1.5, label=name)
    by_hour.set(title="Spend by hour", xlabel="hour of the period", ylabel="spend", ylim=(0, None))
    for axes in (by_campaign, by_hour):
        axes.legend()
    return figure
