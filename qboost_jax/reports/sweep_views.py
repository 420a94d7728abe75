"""A sweep's table and heat maps, from `grid.over_seeds`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.evaluation.grid import AXES
from qboost_jax.evaluation.parties import STAKES, Changes
from qboost_jax.evaluation.summary import Row
from qboost_jax.reports import tables
from qboost_jax.reports.plots import label, panels
from qboost_jax.reports.prose import called, listed

_LABELS = {axis: axis.replace("_", " ") for axis in AXES} | {"eta": "η", "xi": "ξ"}
_MAPS = {
    "efficiency": "efficiency, %",
    "gain": "gain over {}, points",
    "revenue_share": "revenue, % of {}'s",
}


def _varied(summary: Sequence[Row]) -> list[str]:
    return [axis for axis in AXES if len({row[axis] for row in summary}) > 1]


def _setting(value: float | None) -> str:
    return "none" if value is None else f"{value:g}"


def describe(row: Row, summary: Sequence[Row]) -> str:
    """What tells `row`'s setting from the others."""
    return listed([f"{_LABELS[x]} = {_setting(row[x])}" for x in _varied(summary) or ("eta", "xi")])


def changes(row: Row) -> Changes:
    """The three parties', with intervals over seeds."""
    return {x: {"mean": row[f"{x}_change"], "ci95": row[f"{x}_change_ci95"]} for x in STAKES}


def table(summary: Sequence[Row]) -> tables.Table:
    """Each ± is a 95% interval over seeds."""
    axes = list(dict.fromkeys(("eta", "xi", *_varied(summary))))

    def line(row: Row) -> list[str]:
        efficiency, gain, share = (tables.percent(row[k], row[f"{k}_ci95"]) for k in _MAPS)
        return [
            row["method"],
            *(_setting(row[axis]) for axis in axes),
            efficiency,
            *(tables.amount(row[figure]) for figure in ("welfare", "revenue")),
            *(("-", "-") if row["method"] == row["baseline"] else (gain, share)),
            *tables.change_cells(None if row["method"] == row["baseline"] else changes(row)),
        ]

    figures = ("efficiency %", "welfare", "revenue", "gain (points)")
    header = ["method", *axes, *figures, f"% of {summary[0]['baseline']}"]
    header += tables.CHANGES
    return tables.Table(header, list(map(line, summary)))


def heat_maps(summary: Sequence[Row], method: str) -> Figure:
    """The first axis that varies runs across, and all combinations of the others run up."""
    rows = [row for row in summary if row["method"] == method]
    across, *others = _varied(rows) or ["eta"]
    others = others or ["xi" if across == "eta" else "eta"]

    def levels(axes: Sequence[str]) -> list[tuple]:
        found = {tuple(row[axis] for axis in axes) for row in rows}
        return sorted(found, key=lambda level: [-1 if x is None else x for x in level])

    xs, ys = levels([across]), levels(others)
    at = {((row[across],), tuple(row[axis] for axis in others)): row for row in rows}
    figure, axes = panels(1, 3, (max(4, 0.8 * len(xs)), max(3.6, 0.5 * len(ys))))
    for panel, (name, title) in zip(axes, _MAPS.items(), strict=True):
        values = np.array([[at[x, y][name] for x in xs] for y in ys], float)
        panel.imshow(values, cmap="viridis", origin="lower", aspect="auto")
        for (j, i), value in np.ndenumerate(values):
            colour = "white" if value < values.min() + 0.6 * np.ptp(values) + 1e-12 else "black"
            shown = "n/a" if np.isnan(value) else f"{100 * value:.1f}"
            if (half := at[xs[i], ys[j]][f"{name}_ci95"]) is not None:
                shown += f"\n± {100 * half:.1f}"
            panel.text(i, j, shown, ha="center", va="center", color=colour)
        panel.set_xticks(range(len(xs)), [_setting(*x) for x in xs])
        panel.set_yticks(range(len(ys)), [", ".join(map(_setting, y)) for y in ys])
        panel.set(
            title=title.format(label(called(rows[0]["baseline"]))),
            xlabel=_LABELS[across],
            ylabel=", ".join(map(_LABELS.__getitem__, others)),
        )
        panel.grid(False)
    seeds = rows[0]["seeds"]
    figure.suptitle(
        label(method) + (f", with 95% intervals over {seeds} seeds" if seeds > 1 else "")
    )
    return figure
