"""Trains a grid of settings in vmapped stacks on shared traffic, and evaluates every cell."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from qboost_jax.evaluation.grid import Point, market_at, points_of
from qboost_jax.evaluation.parties import stakes_in
from qboost_jax.evaluation.summary import Row
from qboost_jax.experiment import stacks
from qboost_jax.experiment.grid_scores import FIGURES, GridScorer
from qboost_jax.experiment.study import Entry, Study, name_in
from qboost_jax.learning.methods import BASELINES, NO_BOOST
from qboost_jax.learning.training import Progress
from qboost_jax.market.cells import to_host
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.storage.sweep_parts import SweepParts
from qboost_jax.support import pytrees, threads
from qboost_jax.support.tuning import on_cpu


@dataclasses.dataclass
class _Sweep:
    study: Study
    name: str
    scorer: GridScorer
    mesh: Mesh | None
    vectorise: bool | None
    keeper: SweepParts | None
    on_day: Callable[[int], None]
    figures: dict[Point, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def across_processes(self) -> bool:
        return self.mesh is not None and jax.process_count() > 1

    def _train(self, studies: dict[Point, Study], days_done: int) -> list[Progress]:
        keeper, done = self.keeper, []
        if keeper and days_done:
            done = [keeper.progress(at, cell.begin(self.name)) for at, cell in studies.items()]
        if days_done == len(self.study.days):
            return done

        def keep(progress: Progress) -> list[Progress]:
            whole = to_host(progress)
            each = [pytrees.take(whole, index) for index in range(len(studies))]
            for point, own in zip(studies, each, strict=True) if keeper else ():
                keeper.keep_progress(point, own)  # type: ignore[union-attr]
            return each

        latest, kept_at = None, time.monotonic()
        days = stacks.train_stack(self.name, [*studies.values()], self.mesh, self.vectorise, done)
        try:
            for day, latest in enumerate(days, days_done + 1):
                self.on_day(len(studies))
                due = keeper is not None and time.monotonic() - kept_at >= keeper.every_seconds
                if self.across_processes:  # Gathering the cells takes all processes at once.
                    due = bool(multihost_utils.broadcast_one_to_all(due))
                if due and day < len(self.study.days):
                    keep(latest)
                    kept_at = time.monotonic()
        except (KeyboardInterrupt, threads.Stopped):
            if latest is not None and not self.across_processes:
                keep(latest)
            raise
        assert latest is not None
        return keep(latest)

    def _finish(self, point: Point, figures: np.ndarray) -> None:
        self.figures[point] = figures
        if self.keeper:
            self.keeper.keep_figures(point, figures)
        self.on_day(len(self.scorer.days))

    def run_stack(self, days_done: int, points: Sequence[Point]) -> None:
        studies = {point: self.scorer.cell(point) for point in points}
        trained = dict(zip(points, self._train(studies, days_done), strict=True))

        def score(point: Point) -> np.ndarray:
            cell = studies.pop(point)  # Frees the days that fitting held.
            cell.adopt(self.name, trained.pop(point).state.params)
            return self.scorer.figures(point, cell)

        if not self.across_processes:
            for point in points:
                self._finish(point, score(point))
            return
        shape = (len(points), len(self.scorer.floors), len(self.scorer.names), len(FIGURES))
        figures = np.zeros(shape)
        for index in range(jax.process_index(), len(points), jax.process_count()):
            figures[index] = score(points[index])
        # As pairs of 32-bit words, because JAX would round float64 to float32.
        words = multihost_utils.process_allgather(figures.view(np.uint32))
        gathered = np.ascontiguousarray(words).view(np.float64).sum(axis=0)
        for point, own in zip(points, gathered, strict=True):
            self._finish(point, own)


def _stacks_of(
    days_done: dict[Point, int], market: Market, batch: int, lanes: int
) -> list[tuple[int, list[Point]]]:
    """Stacks of about one size, that `lanes` threads finish together with `batch` cells at once."""

    def kind(point: Point) -> tuple[int, str]:
        """A stack's cells are equally far on, and compile to one program."""
        return days_done[point], str(jax.tree.structure(market_at(point, market)))

    found = []
    # Cells of one seed share their quality draws.
    ordered = sorted(days_done, key=lambda point: (kind(point), point.seed))
    for (done, *_), group in itertools.groupby(ordered, kind):
        alike = list(group)
        count = min(lanes * -(-len(alike) // (batch // lanes * lanes)), len(alike))
        found += [
            (done, [alike[i] for i in part]) for part in np.array_split(range(len(alike)), count)
        ]
    return found


def sweep(
    study: Study,
    name: Entry,
    eval_days: Sequence[Day],
    etas: Sequence[float],
    xis: Sequence[float],
    seeds: Sequence[int],
    *,
    revenue_floors: Sequence[float | None] = (),
    baselines: Sequence[str] = BASELINES,
    revenue_floor: float | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
    vectorise: bool | None = None,
    on_day: Callable[[int], None] = lambda cells: None,
    keeper: SweepParts | None = None,
    own: Mapping[str, Entry] | None = None,
    **axes: Sequence[float],
) -> list[Row]:
    """Trains `name` at every point of the grid and evaluates it beside `baselines`.

    Args:
      study: gives the market, the training days, the training settings and the baseline.
      revenue_floors: an axis in place of `revenue_floor`. Its cells share their training.
      batch: cells trained at once; by default as many as fit in about 512 MB a device.
      mesh: devices to spread the cells over.
      vectorise: how `vmap` runs a stack. True batches every operation, and is the default on an
        accelerator. False loops over its cells inside the program, and is the default on a CPU:
        there it is faster, and repeats a single run's rounding, which training would amplify.
      on_day: told how many cell-days of training or evaluation just ended, from any thread.
      keeper: of an earlier attempt at the same sweep, and of this one.
      own: your own methods, which play in every cell under these names.
      axes: further ones, such as `value_noises`; by default the market's own setting.

    Returns:
      One tidy row per cell and method: the settings, `method`, `FIGURES`, `value` and `quality`.
    """
    study = dataclasses.replace(study, own={**study.own, **(own or {})})
    name, baseline = name_in(study.own, name), study.baseline_name
    points = points_of(study.market, {"etas": etas, "xis": xis, "seeds": seeds, **axes})
    names = list(dict.fromkeys((name, *baselines, *(own or ()), *{baseline} - {NO_BOOST})))
    floors = list(dict.fromkeys(revenue_floors)) or [revenue_floor]
    scorer = GridScorer(study, eval_days, names, floors)
    work, left = _Sweep(study, name, scorer, mesh, vectorise, keeper, on_day), {}
    for point in points:
        if keeper and (figures := keeper.figures(point)) is not None:
            work.figures[point] = figures
        else:
            left[point] = keeper.days_done(point) if keeper else 0
    if earlier := sum(left.values()) + len(work.figures) * (len(study.days) + len(eval_days)):
        on_day(earlier)

    if left:
        batch = batch or stacks.cells_that_fit(name, study) * (mesh.size if mesh else 1)
        lanes = min(threads.workers(), batch, len(left) if study.days[0].is_small else 2)
        lanes = lanes if on_cpu() else 1
        # Work for the cores that wait while the stacks' program compiles.
        early = threads.meanwhile(lambda: list(map(scorer.common, left)))
        with early if lanes > 1 else contextlib.nullcontext():
            planned = _stacks_of(left, study.market, batch, lanes)
            threads.side_by_side(lambda stack: work.run_stack(*stack), planned, lanes)
    rows = [
        {"eta": point.eta, "xi": point.xi, "seed": point.seed, "method": method}
        | {key: None if np.isnan(x) else float(x) for key, x in zip(FIGURES, row, strict=True)}
        | point._asdict()
        | {"revenue_floor": floor, "baseline": baseline}
        for point in points
        for floor, table in zip(floors, work.figures[point], strict=True)
        for method, row in zip(names, table, strict=True)
    ]
    return [row | {name: float(x) for name, x in stakes_in(row).items()} for row in rows]
