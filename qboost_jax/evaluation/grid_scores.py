"""Scores a sweep's cells, doing only once what several of them have in common."""

from collections.abc import Mapping, Sequence

import numpy as np

from qboost_jax.boosts import methods
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.grid import Point
from qboost_jax.evaluation.scores import DayScore, evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.learning import stacks
from qboost_jax.learning.study import Study
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.day import run_day
from qboost_jax.market.hindsight import Hindsight
from qboost_jax.market.traffic import Day
from qboost_jax.support import pytrees
from qboost_jax.support.threads import Memo, once

FIGURES = (
    "welfare", "commercial_welfare", "optimum", "efficiency", "revenue", "overspend",
    "roi_violations", "cost_per_conversion", "surplus", "losers",
)  # fmt: skip
_KEPT_ENTRIES = 50_000_000  # Evaluation days stay packed up to this size in all.

#: By method and revenue floor.
Scores = dict[tuple[str, float | None], list[DayScore]]


class GridScorer:
    """Cells share packed days, optima, and the fits and results of methods that ignore η."""

    def __init__(
        self,
        study: Study,
        days: Sequence[Day],
        names: Sequence[str],
        floors: Sequence[float | None],
        own: Mapping[str, BoostMethod],
    ) -> None:
        self.study, self.days, self.names, self.floors, self.own = study, days, names, floors, own
        self._by_eta = [name for name in names if name in own or methods.reads_eta(name)]
        self._optima: Memo[list[Memo[Hindsight]]] = Memo()
        self._shared: Memo[Scores] = Memo()

    @once
    def _packed(self) -> Sequence[Day | Packed]:
        if len(self.days) * self.days[0].entries > _KEPT_ENTRIES:
            return self.days
        return [pack(day, self.study.layout) for day in self.days]

    def _play(self, point: Point, cell: Study, names: Sequence[str]) -> Scores:
        chosen, labels = {}, {}
        for name in names:
            for floor in self.floors:
                labels[name, floor] = name
                if name in self.own:
                    chosen[name] = self.own[name]
                    continue
                if len(self.floors) > 1 and cell.fits_knobs(name, floor):
                    labels[name, floor] = f"{name} at a floor of {floor}"
                    cell.forget_fits(name)  # Or one floor's search would steer the next.
                chosen[labels[name, floor]] = cell.method(name, floor)
        if not chosen:
            return {}
        optima = self._optima.get((point.xi, point.seed), lambda: [Memo() for _ in self.days])
        scores = evaluate(chosen, cell.market, self._packed, cell.layout, optima=optima)
        return {key: scores[label] for key, label in labels.items()}

    def common(self, point: Point) -> Scores:
        """Of the methods that ignore η."""
        point = point._replace(eta=0.0)
        names = [name for name in self.names if name not in self._by_eta]
        return self._shared.get(point, lambda: self._play(point, point.study(self.study), names))

    def warm_up(self, point: Point, name: str) -> None:
        """Compiles the program that will play the trained `name`, unless its fit will do that."""
        cell, first = point.study(self.study), self._packed[0]
        if isinstance(first, Packed) and not cell.fits_knobs(name, self.floors[0]):
            policy = cell.adopt(name, stacks.blank_state(name, cell).params)
            run_day(cell.market, pytrees.on_device(policy.method), first)

    def figures(self, point: Point, cell: Study) -> np.ndarray:
        """`[floors, names, FIGURES]`, NaN where there is none. `cell` is the point's own study."""
        scores = self._play(point, cell, self._by_eta)
        scores |= self.common(point)
        tables = (
            summarise({name: scores[name, floor] for name in self.names}, most_listed=0)
            for floor in self.floors
        )
        return np.array(
            [[[row.get(key) for key in FIGURES] for row in rows.values()] for rows in tables], float
        )
