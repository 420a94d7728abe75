"""The plots of a run. Figures are built without pyplot, so no display or global state is used."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qboost_jax import files
from qboost_jax.evaluation.summary import REFERENCE, Row

_COLOURS = {
    "no_boost": "#444444", "uniform": "#999999", "uniform_c": "#E69F00", "uniform_tuned": "#009E73",
    "myerson": "#CC79A7", "bsp_am": "#8C564B", "dual": "#56B4E9", "qboost": "#0057A8",
    "qboost_budget": "#D5351E", "qboost_no_c": "#17BECF", "qboost_literal": "#7B4FC4",
    "qboost_robust": "#002B7F", "qboost_truthful": "#B23AEE", "dual_robust": "#00A5B5",
    "msvv": "#5B9A1E", "resolve": "#E06C00", "first_price": "#6B4226",
}  # fmt: skip
_MARKERS = "osD^vP*X<>"


def style(method: str) -> dict[str, Any]:
    """One colour per method in every plot; value-only variants are dashed."""
    base = method.removesuffix("_v")
    return {"color": _COLOURS.get(base, "#9A9A00"), "linestyle": "-" if base == method else "--"}


def marker(index: int) -> str:
    """For the `index`th method of a plot."""
    return _MARKERS[index % len(_MARKERS)]


def panels(
    rows: int, columns: int, size: tuple[float, float] = (7, 4.4)
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of lightly ruled axes, each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    with files.atomic(path) as draft:
        draft.write_bytes(png(figure))


def loss(method: str, losses: np.ndarray) -> Figure:
    """`losses` is `[days, 2]`: the surrogate's shortfall and the hard allocation's."""
    figure, (axes,) = panels(1, 1)
    days = np.arange(1, len(losses) + 1)
    window = max(len(days) // 20, 1)
    mean = f", mean of {window} days" if window > 1 else ""
    lines = {"soft-max loss": style(method)["color"], "hard allocation": "#888888"}
    for curve, (label, colour), line in zip(
        100 * losses.T, lines.items(), ("-", "--"), strict=True
    ):
        axes.plot(days, curve, ".", color=colour, ms=3, alpha=0.5)
        smooth = np.convolve(curve, np.ones(window) / window, "valid")
        axes.plot(
            days[window - 1 :] - (window - 1) / 2, smooth, line, color=colour, label=label + mean
        )
    if (losses > 0).all() and losses.max() > 20 * losses.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        title=f"Training {method}", xlabel="training day", ylabel="welfare lost, % of the best"
    )
    axes.legend()
    return figure


def draw_ratios(axes: Axes, rows: Mapping[str, Row]) -> None:
    for name, row in rows.items():
        ratios = 100 * np.array(row["ratio_by_tick"])
        axes.plot(
            np.arange(len(ratios)),
            ratios,
            marker="o" * (len(ratios) < 5),
            label=name,
            **style(name),
        )
    axes.set(xlabel="tick", ylabel="% of the optimum's welfare so far")


def welfare_ratio(rows: Mapping[str, Row]) -> Figure:
    """Above 100%, a method is ahead of the optimum, which saves budgets for later."""
    figure, (axes,) = panels(1, 1, (8, 4.4))
    draw_ratios(axes, rows)
    axes.set_title("Cumulative welfare ratio by tick")
    figure.legend(loc="outside right center")
    return figure


def _point(row: Row, reference: Row) -> tuple[float, float]:
    """Against one optimum for all, so that a higher point always means more welfare."""
    return 100 * row["revenue"] / (reference["revenue"] or 1), 100 * row["welfare"] / (
        reference["optimum"] or 1
    )


def frontier(
    rows: Mapping[str, Row],
    at_floors: Mapping[str, Sequence[Row]],
    no_reserves: Mapping[str, Sequence[Row]],
    floor: float | None,
) -> Figure:
    """Each method's point; for fitted ones, also at other floors and with boosts alone."""
    figure, (axes,) = panels(1, 1, (8.6, 4.6))
    reference = rows[REFERENCE]
    for index, (name, row) in enumerate(rows.items()):
        colour, shape = style(name)["color"], marker(index)
        if name in at_floors:
            points = sorted(_point(r, reference) for r in at_floors[name])
            axes.plot(*zip(*points, strict=True), color=colour, marker=shape, ms=5, mfc="none")
            path = [_point(r, reference) for r in (reference, *no_reserves.get(name, ()))]
            axes.plot(*zip(*path, strict=True), color=colour, ls="--", lw=1.1, marker=".", ms=4)
        error = 100 * (row["gain_over"].get(REFERENCE, {}).get("ci95") or 0)
        x, y = _point(row, reference)
        axes.errorbar(x, y, yerr=error, color=colour, marker=shape, ms=8, ls="", label=name)
    if at_floors:
        axes.plot([], [], color="black", marker="o", ms=5, mfc="none", label="fitted to a floor")
        axes.plot([], [], color="black", ls="--", lw=1.1, label="stronger boosts,\nno reserves")
    if floor is not None:
        axes.axvline(100 * floor, color="black", lw=0.8, ls=":", label="revenue floor")
    axes.set(
        title="Welfare against revenue",
        xlabel="revenue, % of no boost's",
        ylabel="welfare, % of the optimum",
    )
    figure.legend(loc="outside right center")
    return figure
