"""What `stress` shows: its tables and its plot."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qboost_jax.evaluation.declarations import NOTABLE
from qboost_jax.evaluation.stress import Stress
from qboost_jax.evaluation.summary import Row, baseline_of, surplus_share
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.reports import party_views, plots, retuning_views
from qboost_jax.reports.prose import called
from qboost_jax.reports.tables import CHANGES, Table, change_cells, percent

_WIDTH = 100
_PLOTTED = {
    "welfare": "welfare, points", "revenue": "revenue, %", "value": "advertisers' value, %",
    "cost": "cost per conversion, %", "quality": "quality, %",
}  # fmt: skip


def scenario_table(found: Stress) -> Table:
    """One row for each method in each scenario."""
    header = [
        "scenario: method", "efficiency %", f"{found.baseline}'s", "gain (points)", "revenue %",
        "cost/conversion %", "surplus %", f"{found.baseline}'s", "losers", *CHANGES,
    ]  # fmt: skip

    body = [
        [
            f"{scenario}: {name}",
            *(percent(of["efficiency"], digits=1) for of in (rows[name], rows[found.baseline])),
            percent(**rows[name]["gain_over"][found.baseline], sign="+", digits=1),
            percent(**rows[name]["revenue_share"], digits=1),
            percent(rows[name]["cost_rise"]["mean"], sign="+", digits=1),
            *(percent(surplus_share(of), digits=0) for of in (rows[name], rows[found.baseline])),
            str(rows[name]["losers"]),
            *change_cells(party_views.of_method(rows, name)),
        ]
        for name in found.summary
        for scenario, rows in found.scenarios.items()
    ]
    return Table(header, body)


def declaration_table(found: Stress) -> Table:
    """What the best false declaration gains, in percent of an advertiser's value."""
    over = f"over {NOTABLE:.0%}"
    header = ["by declaring another CPA or budget", "conversions %", over, "surplus %", over]

    def cells(aim: Row) -> list[str]:
        return [
            percent(aim["mean"], sign="+", digits=1),
            f"{aim['notable']} of {len(aim['gains'])}",
        ]

    rows = found.declarations
    return Table(header, [[n, *cells(r["value"]), *cells(r["surplus"])] for n, r in rows.items()])


def text(found: Stress, verdicts: Mapping[str, str]) -> str:
    """The tables, then the verdicts, with the first method's last."""
    tables = [scenario_table(found), *([declaration_table(found)] if found.declarations else [])]
    if retuned := retuning_views.retuned_in(found._asdict()):
        tables.append(retuning_views.table(retuned))
    said = [textwrap.fill(x, _WIDTH, break_on_hyphens=False) for x in [*verdicts.values()][::-1]]
    return "\n\n".join([*(table.plain() for table in tables), *said])


def _change(rows: Mapping[str, Row], name: str, figure: str) -> Row:
    if figure == "welfare":
        return rows[name]["gain_over"][baseline_of(rows)]
    return (
        rows[name]["cost_rise"] if figure == "cost" else party_views.of_method(rows, name)[figure]
    )


def _shade(panel: Axes, line: float, is_floor: bool) -> None:
    """The failing side of `line`."""
    left, right = panel.get_xlim()
    margin = 0.06 * (max(right, line) - min(left, line))
    left, right = min(left, line - margin * is_floor), max(right, line + margin * (not is_floor))
    panel.axvspan(*(left, line) if is_floor else (line, right), color="#D5351E", alpha=0.08, lw=0)
    panel.set_xlim(left, right)


def plot(found: Stress, goal: Goal) -> Figure:
    """Welfare, the three parties and the cost by scenario, with the failing side shaded."""
    scenarios, names = list(found.scenarios), list(found.summary)
    against = plots.label(called(found.baseline))
    height = 1.3 + len(scenarios) * max(0.3, 0.085 * len(names))
    figure, axes = plots.panels(1, len(_PLOTTED), (2.4, height))
    offsets = (np.arange(len(names)) - (len(names) - 1) / 2) * 0.7 / len(names)
    for panel, (key, label) in zip(axes, _PLOTTED.items(), strict=True):
        for index, (name, offset) in enumerate(zip(names, offsets, strict=True)):
            entries = [_change(rows, name, key) for rows in found.scenarios.values()]
            means, errors = 100 * np.array([(e["mean"], e["ci95"]) for e in entries], float).T
            panel.errorbar(
                means, np.arange(len(scenarios)) + offset, xerr=np.nan_to_num(errors), ls="",
                color=plots.style(name)["color"], marker=plots.marker(index), ms=5, lw=1,
                label=plots.label(name) if panel is axes[0] else None,
            )  # fmt: skip
        panel.axvline(0, color="black", lw=0.8)
        shown = list(map(plots.label, scenarios)) if panel is axes[0] else []
        panel.set_yticks(range(len(scenarios)), shown)
        panel.set(xlabel=label, ylim=(len(scenarios) - 0.5, -0.5))
        panel.grid(False, axis="y")
        for row in range(0, len(scenarios), 2):
            panel.axhspan(row - 0.5, row + 0.5, color="black", alpha=0.04, lw=0)
    by_figure = dict(zip(_PLOTTED, axes, strict=True))
    _shade(by_figure[goal.objective], 0, is_floor=True)
    for setting, bound in goal.limits.items():
        limit = LIMITS[setting]
        _shade(by_figure[limit.figure], 100 * (bound - limit.is_floor), limit.is_floor)
    figure.suptitle(f"Change from {against} in each scenario (red: a loss, or a broken limit)")
    figure.legend(loc="outside lower center", ncols=min(len(names), 6))
    return figure
