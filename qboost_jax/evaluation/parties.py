"""What the platform, the advertisers and the users each get, against a baseline."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from qboost_jax.evaluation.intervals import ROUNDING, ratio

#: Whose stake each figure is.
STAKES = {
    "revenue": "the platform", "value": "advertisers", "surplus": "advertisers", "quality": "users",
}  # fmt: skip
#: Those that tables show as changes. Revenue has a column of its own.
BESIDE_REVENUE = tuple(STAKES)[1:]
#: One for each party. Surplus follows from the first two.
TRADED = ("revenue", "value", "quality")
#: By stake, the `mean` and `ci95` of its relative change.
Changes: TypeAlias = dict[str, dict[str, Any]]


def stakes_in(figures: Mapping[str, Any]) -> dict[str, Any]:
    """From a row's means or its `days`, of any release. The first stored no surplus."""
    revenue, surplus = figures["revenue"], figures.get("surplus")
    own = {} if surplus is None else {"value": np.add(surplus, revenue), "surplus": surplus}
    quality = np.subtract(figures["welfare"], figures["commercial_welfare"])
    is_rounding = np.abs(quality) < 1e-12 * np.abs(figures["welfare"])
    return {"revenue": revenue, **own, "quality": np.where(is_rounding, 0, quality)}


def changes(row: Mapping[str, Any], usual: Mapping[str, Any]) -> Changes:
    """As shares of the size of the baseline's, so that a fall is negative even in a deficit."""
    own, base = stakes_in(row["days"]), stakes_in(usual["days"])
    return {
        name: ratio(np.subtract(own[name], x), np.multiply(x, np.sign(np.mean(x))))
        for name, x in base.items()
    }


def unbeaten(points: np.ndarray) -> np.ndarray:
    """Whether no other row is as high in every column, and higher in one."""
    lead = points[:, None] - points
    return ~((lead >= 0).all(axis=2) & (lead > 0).any(axis=2)).any(axis=0)


def losses(found: Changes) -> Changes:
    """Those that are falls, by more than their interval."""
    return {
        name: change
        for name, change in found.items()
        if (change["mean"] or 0) < -max(change["ci95"] or 0, ROUNDING)
    }
