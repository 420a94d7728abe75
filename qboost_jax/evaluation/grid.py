"""The points of a sweep, and its figures over seeds."""

import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qboost_jax.errors import InputError, check_choice
from qboost_jax.evaluation.intervals import half_width
from qboost_jax.evaluation.parties import STAKES, stakes_in
from qboost_jax.evaluation.summary import Row, baseline_in
from qboost_jax.market.rules import RULES, Market
from qboost_jax.support.settings import fields_from

#: The settings of one training run. Revenue floors are fitted afterwards, so they share it.
_VARIED = dict.fromkeys(("eta", "xi", "seed", *(x.name for x in RULES.values() if x.axis)))
Point: TypeAlias = Any
_Point = collections.namedtuple("_Point", _VARIED)  # type: ignore[misc]
#: What tells a sweep's rows apart, besides the method and the seed.
AXES = (*(name for name in _VARIED if name != "seed"), "revenue_floor")


def market_at(point: Point, base: Market) -> Market:
    return base.replace(**fields_from(Market, point._asdict()))


def points_of(market: Market, axes: Mapping[str, Sequence[float]]) -> list[Point]:
    """Every combination, of `axes` such as `etas`. One that is not listed is the market's own."""
    declared, own = {RULES[name].axis: RULES[name] for name in _VARIED}, market.rules()
    for axis, values in axes.items():
        check_choice("axis", axis, list(declared))
        if not len(values) and axis in ("etas", "xis", "seeds"):
            raise InputError("a sweep needs at least one eta, one xi and one seed")
    each = (list(axes.get(axis, ())) or [own[x.name]] for axis, x in declared.items())
    points = list(dict.fromkeys(map(_Point._make, itertools.product(*each))))
    for point in points:
        market_at(point, market)
    return points


def over_seeds(rows: Sequence[Row]) -> list[Row]:
    """A row for each method and setting: means over seeds, each with its 95% half-width.

    Gains, shares and changes pair a seed's result with the baseline's under the same seed.
    """

    def setting(row: Row) -> tuple:
        return tuple(row.get(axis) for axis in AXES)

    baseline = baseline_in(rows[0])
    usual = {(setting(row), row["seed"]): row for row in rows if row["method"] == baseline}
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        figures = {name: row[name] for name in ("efficiency", "welfare", "revenue")}
        base = usual.get((setting(row), row["seed"]), {"optimum": 0, "revenue": 0})
        if base["optimum"]:
            figures["gain"] = (row["welfare"] - base["welfare"]) / base["optimum"]
        if base["revenue"]:
            figures["revenue_share"] = row["revenue"] / base["revenue"]
        if "commercial_welfare" in base:
            own = stakes_in(row)
            figures |= {
                f"{k}_change": (own[k] - x) / abs(x) for k, x in stakes_in(base).items() if x
            }
        groups.setdefault((row["method"], *setting(row)), []).append(figures)

    summary = []
    for key, seeds in groups.items():
        row = dict(zip(("method", *AXES), key, strict=True))
        row |= {"seeds": len(seeds), "baseline": baseline}
        changes = (f"{stake}_change" for stake in STAKES)
        for name in ("efficiency", "gain", "welfare", "revenue", "revenue_share", *changes):
            found = [figures[name] for figures in seeds if figures.get(name) is not None]
            whole = len(found) == len(seeds)
            row[name] = float(np.mean(found)) if whole else None
            row[f"{name}_ci95"] = half_width(found) if whole else None
        summary.append(row)
    return summary
