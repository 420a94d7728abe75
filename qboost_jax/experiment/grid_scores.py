"""Scores a sweep's cells, doing only once what several of them have in common."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from qboost_jax.evaluation.grid import Point, market_at
from qboost_jax.evaluation.scores import DayScore, evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.experiment.study import Study
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.hindsight import Hindsight
from qboost_jax.market.traffic import Day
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
        self, study: Study, days: Sequence[Day], names: list[str], floors: list[float | None]
    ) -> None:
        self.study, self.days, self.names, self.floors = study, days, names, floors
        steers = study.recipe(study.baseline).reads_eta  # It then moves every fit.
        recipes = {name: study.recipe(name) for name in names}
        self._by_eta = [k for k, x in recipes.items() if x.reads_eta or (steers and x.search)]
        self._optima: Memo[list[Memo[Hindsight]]] = Memo()
        self._shared: Memo[Scores] = Memo()

    @once
    def _packed(self) -> Sequence[Day | Packed]:
        if len(self.days) * self.days[0].entries > _KEPT_ENTRIES:
            return self.days
        return [pack(day, self.study.layout) for day in self.days]

    def cell(self, point: Point) -> Study:
        return dataclasses.replace(self.study, market=market_at(point, self.study.market))

    def _play(self, point: Point, cell: Study, names: Sequence[str]) -> Scores:
        labels = {
            (name, floor): f"{name} at a floor of {floor}" if cell.fits_knobs(name, floor) else name
            for name in names
            for floor in self.floors
        }
        chosen = {label: cell.method(*key) for key, label in labels.items()}
        if not chosen:
            return {}
        # Cells that differ only in what the optimum does not read share it.
        alike = point._replace(eta=0, value_noise=0, value_bias=0)
        optima = self._optima.get(alike, lambda: [Memo() for _ in self.days])
        aim, days = cell.retuning, self._packed
        markets = {k: cell.retuned(x, aim).market for k, x in chosen.items()} if aim else {}
        scores = evaluate(chosen, cell.market, days, cell.layout, markets=markets, optima=optima)
        return {key: scores[label] for key, label in labels.items()}

    def common(self, point: Point) -> Scores:
        """Of the methods that ignore η."""
        point = point._replace(eta=0.0)
        names = [name for name in self.names if name not in self._by_eta]
        return self._shared.get(point, lambda: self._play(point, self.cell(point), names))

    def figures(self, point: Point, cell: Study) -> np.ndarray:
        """`[floors, names, FIGURES]`, NaN where there is none. `cell` is the point's own study."""
        scores = self._play(point, cell, self._by_eta)
        scores |= self.common(point)
        by_floor = ({name: scores[name, floor] for name in self.names} for floor in self.floors)
        tables = (summarise(x, most_listed=0, baseline=cell.baseline_name) for x in by_floor)
        return np.array(
            [[[row.get(key) for key in FIGURES] for row in rows.values()] for rows in tables], float
        )
