"""Log-log plots of the regret claims."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from qboost_jax.reports.plots import panels
from qboost_jax.theory.rates import QUANTITIES, Rate


def describe(rate: Rate) -> str:
    """The fitted exponent, with its 95% interval if there is one."""
    if rate.exponent is None:
        return "vanishes"
    interval = "" if rate.interval is None else " [{:.2f}, {:.2f}]".format(*rate.interval)
    return f"{round(rate.exponent, 2) + 0:.2f}{interval}"


def regret_rates(rates: Mapping[str, Mapping[str, Rate]]) -> Figure:
    """A panel for each quantity whose exponent the paper states."""
    claims = {quantity: x for quantity, (_, x) in QUANTITIES.items() if x is not None}
    names = list(dict.fromkeys(name for families in rates.values() for name in families))
    figure, axes = panels(-(-len(claims) // 2), 2, (7.5, 3.6))
    for unused in axes[len(claims) :]:
        unused.remove()
    for panel, (quantity, claimed) in zip(axes, claims.items(), strict=False):
        drawn = [
            (names.index(k), k, x) for k, x in rates[quantity].items() if x.exponent is not None
        ]
        for index, family, rate in drawn:
            look = {"color": f"C{index}", "marker": "os^vD"[index % 5], "fillstyle": "none"}
            panel.loglog(rate.horizons, rate.means, label=f"{family}: {describe(rate)}", **look)
        if drawn:
            horizons = np.array(drawn[0][2].horizons)
            start = np.exp(np.mean([np.log(rate.means[0]) for *_, rate in drawn]))
            guide = start * (horizons / horizons[0]) ** claimed
            panel.loglog(horizons, guide, "k:", label=f"the paper's slope: {claimed:.2f}")
            panel.legend(
                fontsize=8, title="exponent of T", loc="center left", bbox_to_anchor=(1, 0.5)
            )
        panel.set(title=quantity, xlabel="T")
    return figure
