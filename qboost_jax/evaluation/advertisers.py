"""Who gains and who pays: every advertiser's figures, and a summary that stays small."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.evaluation.scores import DayScore

PERCENTILES = (1, 10, 25, 50, 75, 90, 99)
MOVERS = 10
_SIZE_GROUPS = 10


class Figures(NamedTuple):
    """Means over days, each `[advertisers]`."""

    value: np.ndarray  # up to the budget
    spend: np.ndarray
    conversions: np.ndarray


def figures_of(days: Sequence[DayScore]) -> Figures:
    totals = [day.accounts for day in days]
    by_day = [(np.minimum(t.value, t.budgets), t.spend, t.conversions) for t in totals]
    return Figures(*np.mean(by_day, axis=0))


def distribution(own: Figures) -> dict[str, Any]:
    """Percentiles over all advertisers."""
    return {
        "advertisers": len(own.value),
        "winners": int((own.conversions > 0).sum()),
        "percentiles": list(PERCENTILES),
        **{name: np.percentile(x, PERCENTILES).tolist() for name, x in own._asdict().items()},
    }


def changes(own: Figures, usual: Figures, names: Sequence[str]) -> dict[str, Any]:
    """Against `usual`: by size of advertiser, and for those whose value moved most.

    The groups by size go from the smallest advertisers up, and each has about a tenth of the value.
    Size is the mean of both values: by either alone, luck would look like a trend.
    """
    gained = own.value - usual.value
    size = own.value + usual.value
    by_size = np.argsort(size, kind="stable")
    shares = np.arange(1, _SIZE_GROUPS) / _SIZE_GROUPS
    cuts = np.searchsorted(size[by_size].cumsum(), shares * size.sum())

    def relative(group: np.ndarray) -> dict[str, float | None]:
        sums = ((new[group].sum(), old[group].sum()) for new, old in zip(own, usual, strict=True))
        shown = [float(new / old - 1) if old else None for new, old in sums]
        return {"advertisers": len(group), **dict(zip(Figures._fields, shown, strict=True))}

    def movers(sign: int) -> list[dict[str, Any]]:
        return [
            {"advertiser": names[i]}
            | {
                k: float(new[i] - old[i])
                for k, new, old in zip(own._fields, own, usual, strict=True)
            }
            for i in np.argsort(-sign * gained, kind="stable")[:MOVERS]
            if sign * gained[i] > 0
        ]

    return {
        "value_percentiles": np.percentile(gained, PERCENTILES).tolist(),
        "by_size": [relative(group) for group in np.split(by_size, cuts) if len(group)],
        "largest_gains": movers(1),
        "largest_losses": movers(-1),
    }
