"""The frontier between revenue, advertisers' value and quality."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.evaluation.parties import TRADED, unbeaten
from qboost_jax.evaluation.summary import Row, baseline_of
from qboost_jax.learning.goal import Goal
from qboost_jax.reports import plots
from qboost_jax.reports.prose import called

_LABELS = {"revenue": "the platform's revenue", "value": "advertisers' value", "quality": "quality"}
_REACH = 15.0  # Percent below the choice and the baseline. Settings further out are left out.


def _shares(row: Row, key: str = "mean") -> np.ndarray:
    return 100 * np.array([(row["parties"][stake][key] or 0) + (key == "mean") for stake in TRADED])


def plot(rows: Mapping[str, Row], name: str, others: Sequence[Row], goal: Goal) -> Figure:
    """Each pair of the three, for the chosen setting of `name` and for the `others`."""
    figure, axes = plots.panels(1, 3, (3.7, 4.3))
    against, colour = plots.label(called(baseline_of(rows))), plots.style(name)["color"]
    choice, errors = _shares(rows[name]), _shares(rows[name], "ci95")
    points = np.array([choice, *map(_shares, others)])
    points = points[(points > np.minimum(choice, 100) - _REACH).all(axis=1)]
    best = unbeaten(points)
    for panel, pair in zip(axes, map(list, itertools.combinations(range(3), 2)), strict=True):
        both = points[:, pair]
        edge = both[unbeaten(both)]
        panel.plot(*edge[np.argsort(edge[:, 0])].T, color=colour, lw=1, label="frontier of the two")
        panel.plot(*both[best].T, "o", color=colour, ms=4, label="unbeaten in all three")
        panel.plot(*both[~best].T, "o", color="#999999", ms=4, mfc="none", label="beaten")
        panel.plot(100, 100, "ks", ms=8, label=against)
        (x, y), (xerr, yerr) = choice[pair], errors[pair]
        panel.errorbar(x, y, yerr, xerr, "*", color="#D5351E", ms=15, label="chosen")
        for axis, line, stake in zip("xy", (panel.axvline, panel.axhline), pair, strict=True):
            panel.set(**{f"{axis}label": f"{_LABELS[TRADED[stake]]}, % of {against}'s"})
            if (floor := goal.limits.get(f"{TRADED[stake]}_floor")) is not None:
                line(100 * floor, color="black", lw=0.8, ls=":", label="floor")
    figure.suptitle(f"Settings of {plots.label(name)}, chosen for the most {goal.objective}")
    keys = {k: x for panel in axes for x, k in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))
    return figure
