"""The check of the simulator against a log: its sentences, its table and its plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.evaluation.platform.realism import LIMITS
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
    logged, simulated = (share(check["binding"][side]) for side in ("logged", "simulated"))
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
        said.append(
            "That is near. It shows that they fit today's auction, not how they would change."
        )
    return Findings(headline, {HEADING: said, **findings.sections})


def table(check: Mapping[str, Any]) -> Table:
    revenue, binding = check["revenue"], check["binding"]
    cells = {
        "revenue": ["revenue", amount(revenue["logged"]), amount(revenue["simulated"])],
        "campaigns": ["spend by campaign", "", ""],
        "hours": ["spend by hour", "", ""],
        "binding": [
            "budgets that bind %",
            *(percent(binding[x], digits=1) for x in ("logged", "simulated")),
        ],
    }
    rows = [
        [*own, percent(check[name]["gap"], digits=1), "far" if name in check["far"] else "near"]
        for name, own in cells.items()
    ]
    return Table(
        ["simulator check", "logged", f"with {check['bidders']} bidders", "off by %", ""], rows
    )


def plot(check: Mapping[str, Any]) -> Figure:
    figure, (by_campaign, by_hour) = plots.panels(1, 2, (5.4, 4.2))
    colour, played = plots.style("qboost")["color"], f"{plots.label(check['bidders'])} bidders"
    logged, simulated = (check["campaigns"][side] for side in ("logged", "simulated"))
    top = max(*logged, *simulated)
    by_campaign.plot([0, top], [0, top], color="#888888", lw=1, label="the same")
    by_campaign.plot(logged, simulated, "o", color=colour, ms=4, alpha=0.7, label="a campaign")
    by_campaign.set(title="Spend by campaign", xlabel="in the log", ylabel=f"with {played}")
    hours = np.arange(len(check["hours"]["logged"]) + 1)
    by_hour.stairs(
        check["hours"]["logged"], hours, baseline=None, color="#444444", lw=1.5, label="in the log"
    )
    by_hour.stairs(
        check["hours"]["simulated"],
        hours,
        baseline=None,
        color=colour,
        lw=1.5,
        label=f"with {played}",
    )
    by_hour.set(title="Spend by hour", xlabel="hour of the period", ylabel="spend", ylim=(0, None))
    for axes in (by_campaign, by_hour):
        axes.legend()
    return figure
