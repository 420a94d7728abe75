"""Who gains and who pays, as a plot and as a table of every advertiser."""

import csv
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qboost_jax.evaluation.advertisers import Figures, changes
from qboost_jax.reports import plots
from qboost_jax.reports.prose import called
from qboost_jax.support import files
from qboost_jax.support.spreadsheet import as_text

_LABELLED, _DRAWN_SINGLY = 60, 200
_LOSS, _GAIN, _PAID = "#E69F00", "#0057A8", "#999999"


def write_table(path: Path, figures: Mapping[str, Figures], names: Sequence[str]) -> None:
    """A CSV file with a row for each method and advertiser."""
    guarded = list(map(as_text, names))
    with files.atomic(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["method", "advertiser", *Figures._fields])
        for method, own in figures.items():
            columns = (column.tolist() for column in own)
            writer.writerows(zip(itertools.repeat(as_text(method)), guarded, *columns))


def write_stress_table(
    path: Path, figures: Mapping[tuple[str, str], Figures], names: Sequence[str]
) -> None:
    """A Parquet file with a row for each scenario, method and advertiser."""
    import pyarrow as pa
    from pyarrow import parquet

    advertisers = pa.array(names)
    schema = pa.schema(
        [(name, pa.string()) for name in ("scenario", "method", "advertiser")]
        + [(name, pa.float64()) for name in Figures._fields]
    )
    with files.atomic(path) as draft, parquet.ParquetWriter(draft, schema) as writer:
        for run, own in figures.items():
            labels = (pa.repeat(label, len(names)) for label in run)
            writer.write_table(pa.table([*labels, advertisers, *own], schema=schema))


def _colours(change: np.ndarray) -> np.ndarray:
    return np.where(change < 0, _LOSS, _GAIN)


def _each_one(own: Figures, usual: Figures, names: Sequence[str]) -> Figure:
    figure, axes = plots.panels(2, 1, (10, 2.9))
    moved = own.value - usual.value, own.spend - usual.spend
    order = np.argsort(moved[0], kind="stable")
    labels = ("change in value won\n(up to the budget)", "change in payments")
    for panel, change, label in zip(axes, moved, labels, strict=True):
        panel.bar(range(len(order)), change[order], color=_colours(change[order]))
        panel.set(ylabel=label, xticks=[], xlim=(-1, len(order)))
    if len(order) <= _LABELLED:
        shown = [names[i][:16] for i in order]
        axes[1].set_xticks(range(len(order)), shown, rotation=90, fontsize=8, parse_math=False)
    axes[1].set_xlabel("advertiser")
    return figure


def _draw_spread(panel: Axes, own: Figures, usual: Figures, baseline: str) -> None:
    won = usual.value > 0
    change = 100 * np.clip(own.value[won] / usual.value[won] - 1, -1, 1)
    edges = np.linspace(-105, 105, 22).tolist()
    for weights, label, style in (
        (np.ones(won.sum()), "of advertisers", {"color": _GAIN, "alpha": 0.6}),
        (usual.value[won], "of their value", {"color": "black", "histtype": "step"}),
    ):
        panel.hist(
            change, edges, weights=100 * weights / (weights.sum() or 1), label=label, **style
        )
    panel.set(
        title=f"The {won.sum():,} who win with {baseline}",
        xlabel="change in value won, % (the last bar: 95 or more)",
        ylabel="%",
    )
    panel.legend()


def _draw_sizes(panel: Axes, groups: Sequence[Mapping]) -> None:
    places = np.arange(len(groups))
    for shift, key, label, colour in (
        (-0.2, "value", "value won", _GAIN),
        (0.2, "spend", "payments", _PAID),
    ):
        panel.bar(
            places + shift, [100 * (g[key] or 0) for g in groups], 0.4, color=colour, label=label
        )
    panel.set_xticks(places, [f"{group['advertisers']:,}" for group in groups], rotation=90)
    panel.axhline(0, color="black", lw=0.8)
    panel.set(
        title="By size, smallest first",
        xlabel="advertisers in each tenth of the value",
        ylabel="change, %",
    )
    panel.legend()


def _draw_movers(panel: Axes, movers: Sequence[Mapping]) -> None:
    change = np.array([mover["value"] for mover in movers])
    panel.barh(range(len(movers)), change, color=_colours(change))
    shown = [mover["advertiser"][:16] for mover in movers]
    panel.set_yticks(range(len(movers)), shown, fontsize=8, parse_math=False)
    panel.set(title="Largest movers", xlabel="change in value won")


def plot(both: Mapping[str, Figures], names: Sequence[str]) -> Figure:
    """Each advertiser's change from the second method to the first; of many, a summary."""
    (method, baseline), (own, usual) = map(plots.label, map(called, both)), both.values()
    if len(names) <= _DRAWN_SINGLY:
        figure = _each_one(own, usual, names)
    else:
        figure, (spread, sizes, movers) = plots.panels(1, 3, (4.2, 4.4))
        found = changes(own, usual, names)
        _draw_spread(spread, own, usual, baseline)
        _draw_sizes(sizes, found["by_size"])
        _draw_movers(movers, [*found["largest_losses"], *reversed(found["largest_gains"])])
    figure.suptitle(f"Who gains and who pays under {method}, per day, against {baseline}")
    return figure
