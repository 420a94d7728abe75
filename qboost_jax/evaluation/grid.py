"""The points of a sweep, and its figures over seeds."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.evaluation.summary import REFERENCE, Row, half_width
from qboost_jax.learning.study import Study
from qboost_jax.market.rules import Market, make_market

#: What tells a sweep's rows apart, besides the method and the seed.
AXES = ("eta", "xi", "value_noise", "value_bias", "revenue_floor")


class Point(NamedTuple):
    """The settings of one training run. Revenue floors are fitted afterwards, so they share it."""

    eta: float
    xi: float
    seed: int
    value_noise: float
    value_bias: float

    def market(self, base: Market) -> Market:
        """`base` with these settings, which it checks."""
        checked = make_market(base.bidder, **self._asdict())
        return base.replace(**{name: getattr(checked, name) for name in self._fields})

    def study(self, base: Study) -> Study:
        return dataclasses.replace(base, market=self.market(base.market))


def points_of(
    market: Market,
    etas: Sequence[float],
    xis: Sequence[float],
    seeds: Sequence[int],
    value_noises: Sequence[float] = (),
    value_biases: Sequence[float] = (),
) -> list[Point]:
    """Every combination. Errors that are not listed are the market's own."""
    errors = (
        # Through `str`, so that 0.1 is not reported as its float32 neighbour.
        listed if len(listed) else [0.0 if own is None else float(str(np.float32(own)))]
        for listed, own in ((value_noises, market.value_noise), (value_biases, market.value_bias))
    )
    points = list(dict.fromkeys(map(Point._make, itertools.product(etas, xis, seeds, *errors))))
    if not points:
        raise InputError("a sweep needs at least one eta, one xi and one seed")
    for point in points:
        point.market(market)
    return points


def over_seeds(rows: Sequence[Row]) -> list[Row]:
    """A row for each method and setting: means over seeds, each with its 95% half-width.

    `gain` and `revenue_share` pair a seed's result with `no_boost`'s under the same seed.
    """

    def setting(row: Row) -> tuple:
        return tuple(row.get(axis) for axis in AXES)

    usual = {(setting(row), row["seed"]): row for row in rows if row["method"] == REFERENCE}
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        figures = {name: row[name] for name in ("efficiency", "welfare", "revenue")}
        base = usual.get((setting(row), row["seed"]), {"optimum": 0, "revenue": 0})
        if base["optimum"]:
            figures["gain"] = (row["welfare"] - base["welfare"]) / base["optimum"]
        if base["revenue"]:
            figures["revenue_share"] = row["revenue"] / base["revenue"]
        groups.setdefault((row["method"], *setting(row)), []).append(figures)

    summary = []
    for key, seeds in groups.items():
        row = dict(zip(("method", *AXES), key, strict=True)) | {"seeds": len(seeds)}
        for name in ("efficiency", "gain", "welfare", "revenue", "revenue_share"):
            found = [figures[name] for figures in seeds if figures.get(name) is not None]
            whole = len(found) == len(seeds)
            row[name] = float(np.mean(found)) if whole else None
            row[f"{name}_ci95"] = half_width(found) if whole else None
        summary.append(row)
    return summary
