"""The plots of a run. Figures are built without pyplot, so no display or global state is used."""

import io
import re
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qboost_jax.evaluation.summary import Row, baseline_of, gain_of
from qboost_jax.learning.learner import LossNames
from qboost_jax.learning.methods import NO_BOOST
from qboost_jax.reports.prose import called
from qboost_jax.support import files

_COLOURS = {
    "no_boost": "#444444", "uniform": "#999999", "uniform_c": "#E69F00", "uniform_tuned": "#009E73",
    "myerson": "#CC79A7", "bsp_am": "#8C564B", "dual": "#56B4E9", "qboost": "#0057A8",
    "qboost_budget": "#D5351E", "qboost_no_c": "#17BECF", "qboost_literal": "#7B4FC4",
    "qboost_robust": "#002B7F", "qboost_truthful": "#B23AEE", "dual_robust": "#00A5B5",
    "msvv": "#5B9A1E", "resolve": "#E06C00", "first_price": "#6B4226", "tuned_reserve": "#607D8B",
}  # fmt: skip
_OTHER_COLOURS = ("#9A9A00", "#C2185B", "#00796B", "#5E35B1", "#BF360C", "#1E88E5", "#33691E")
_MARKERS = "osD^vP*X<>"


class _Plot(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook, though pyplot does not know of it."""
        return png(self)


def label(name: str) -> str:
    """A user's name for something, without its file's folder, as text that Matplotlib leaves be."""
    short = re.sub(r"[^,]*[/\\](?=[^,/\\]*\.py:)", "", name).replace("$", r"\$")
    return f" {short}" if short.startswith("_") else short  # A legend would leave that out.


def style(method: str) -> dict[str, Any]:
    """One colour per method in every plot; value-only variants are dashed."""
    base = method.removesuffix("_v")
    other = _OTHER_COLOURS[zlib.crc32(base.encode(errors="replace")) % len(_OTHER_COLOURS)]
    return {"color": _COLOURS.get(base, other), "linestyle": "-" if base == method else "--"}


def marker(index: int) -> str:
    """For the `index`th method of a plot."""
    return _MARKERS[index % len(_MARKERS)]


def panels(
    rows: int, columns: int, size: tuple[float, float] = (7, 4.4)
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of lightly ruled axes, each of `size` inches."""
    figure = _Plot(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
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
    files.write_bytes(path, png(figure))


def running_mean(by_day: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Days from 1, the means of a twentieth of all days around each, and how many that is."""
    window = max(len(by_day) // 20, 1)
    means = np.convolve(by_day, np.ones(window) / window, "valid") if len(by_day) else by_day
    return np.arange(len(means)) + (window + 1) / 2, means, window


def loss(method: str, losses: np.ndarray, names: LossNames) -> Figure:
    """`losses` is `[days, 2]`."""
    figure, (axes,) = panels(1, 1)
    days = np.arange(1, len(losses) + 1)
    lines = {names.loss: style(method)["color"], names.gap: "#888888"}
    for curve, (name, colour), line in zip(100 * losses.T, lines.items(), ("-", "--"), strict=True):
        axes.plot(days, curve, ".", color=colour, ms=3, alpha=0.5)
        *smooth, window = running_mean(curve)
        mean = f", mean of {window} days" if window > 1 else ""
        axes.plot(*smooth, line, color=colour, label=name + mean)
    if (losses > 0).all() and losses.max() > 20 * losses.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        title=f"Training {label(method)}",
        xlabel="training day",
        ylabel=names.unit,
    )
    axes.legend()
    return figure


def regret(found: Mapping[str, Any]) -> Figure:
    """`found` is the field `regret` of a run's results."""
    figure, (axes,) = panels(1, 1)
    ticks, colour = np.array(found["ticks"]), style(found["method"])["color"]
    axes.loglog(ticks, found["surrogate"], color=colour, label="of the soft-max welfare")
    axes.loglog(ticks, found["welfare"], "--", color="#888888", label="of the welfare itself")
    for power, line, name in ((2 / 3, ":", "the paper's slope, 2/3"), (1, "-.", "no learning")):
        axes.loglog(
            ticks, found["surrogate"][0] * (ticks / ticks[0]) ** power, f"k{line}", lw=1, label=name
        )
    axes.set(
        title=f"Regret of {label(found['method'])}, against each impression's best ad",
        xlabel="ticks so far",
        ylabel="summed shortfall, in ticks' worth of welfare",
    )
    axes.legend()
    return figure


def draw_ratios(axes: Axes, rows: Mapping[str, Row]) -> None:
    for name, row in rows.items():
        ratios = 100 * np.array(row["ratio_by_tick"])
        axes.plot(ratios, marker="o" * (len(ratios) < 5), label=label(name), **style(name))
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
    revenue, optimum = reference["revenue"] or 1, reference["optimum"] or 1
    return 100 * row["revenue"] / revenue, 100 * row["welfare"] / optimum


def frontier(rows: Mapping[str, Row], curves: Mapping[str, Row], floor: float | None) -> Figure:
    """Each method's point; for fitted ones, also at other floors and with boosts alone."""
    figure, (axes,) = panels(1, 1, (8.6, 4.6))
    at_floors, no_reserves = curves["floors"], curves["no_reserves"]
    reference = rows[baseline := baseline_of(rows)]
    against = label(called(baseline))
    unboosted = [rows[NO_BOOST]] if NO_BOOST in rows else []
    for index, (name, row) in enumerate(rows.items()):
        colour, shape = style(name)["color"], marker(index)
        if name in at_floors:
            points = sorted(_point(r, reference) for r in at_floors[name])
            axes.plot(*zip(*points, strict=True), color=colour, marker=shape, ms=5, mfc="none")
            path = [_point(r, reference) for r in (*unboosted, *no_reserves.get(name, ()))]
            axes.plot(*np.reshape(path, (-1, 2)).T, color=colour, ls="--", lw=1.1, marker=".", ms=4)
        error = 100 * ((gain_of(row) or {}).get("ci95") or 0)
        x, y = _point(row, reference)
        axes.errorbar(x, y, yerr=error, color=colour, marker=shape, ms=8, ls="", label=label(name))
    if at_floors:
        axes.plot([], [], color="black", marker="o", ms=5, mfc="none", label="fitted to a floor")
        axes.plot([], [], color="black", ls="--", lw=1.1, label="stronger boosts,\nno reserves")
    if floor is not None:
        axes.axvline(100 * floor, color="black", lw=0.8, ls=":", label="revenue floor")
    axes.set(
        title="Welfare against revenue",
        xlabel=f"revenue, % of {against}'s",
        ylabel=f"welfare, % of {against}'s optimum",
    )
    figure.legend(loc="outside right center")
    return figure
