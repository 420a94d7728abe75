"""Trains a grid of η × ξ × seeds as one vmapped program on shared traffic."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from qboost_jax import pytrees
from qboost_jax.boosts.methods import BASELINES
from qboost_jax.errors import InputError
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import Row, summarise
from qboost_jax.learning import training
from qboost_jax.learning.study import Study
from qboost_jax.market import cells
from qboost_jax.market.rules import make_market
from qboost_jax.market.traffic import Day
from qboost_jax.threads import in_pairs

FIGURES = (
    "welfare", "commercial_welfare", "optimum", "efficiency", "revenue", "overspend",
    "roi_violations", "cost_per_conversion", "surplus", "losers",
)  # fmt: skip
_BATCH_BYTES = 2**29


def cell_studies(
    study: Study, etas: Sequence[float], xis: Sequence[float], seeds: Sequence[int]
) -> dict[tuple[float, float, int], Study]:
    """A copy of `study` for each point of the grid."""
    studies = {}
    for eta, xi, seed in itertools.product(etas, xis, seeds):
        checked = make_market(study.market.bidder, eta=eta, xi=xi, seed=seed)
        market = study.market.replace(eta=checked.eta, xi=checked.xi, seed=checked.seed)
        studies[eta, xi, seed] = dataclasses.replace(study, market=market)
    if not studies:
        raise InputError("a sweep needs at least one eta, one xi and one seed")
    return studies


def train_together(
    name: str,
    studies: Sequence[Study],
    mesh: Mesh | None = None,
    vectorise: bool | None = None,
    on_day: Callable[[int], None] = lambda cells: None,
) -> None:
    """Trains `name` in studies that differ only in traced settings; each adopts its policy."""
    first = studies[0]
    padded = [*studies, *[first] * (-len(studies) % (mesh.size if mesh else 1))]
    vectorise = jax.default_backend() != "cpu" if vectorise is None else vectorise
    market, *others = (
        cells.spread(alike, mesh).replace(vectorise=vectorise)
        for alike in zip(*([s.market, *s.other_markets(name)] for s in padded), strict=True)
    )
    settings = cells.spread([study.settings(name) for study in padded], mesh)
    learner = first.learner(name)
    progress = training.begin(learner, market, first.days, settings)
    days = training.train_days(learner, market, first.days, progress, first.layout, others)
    for progress in days:  # noqa: B007
        on_day(len(studies))
    params = cells.to_host(progress.state.params)
    for index, study in enumerate(studies):
        study.adopt(name, pytrees.take(params, index))


def cells_that_fit(name: str, study: Study) -> int:
    """How many cells to train at once on a device, from the size of one cell's state."""
    state = sum(leaf.nbytes for leaf in jax.tree.leaves(study.begin(name).state))
    return max(_BATCH_BYTES // (3 * state + 2**24), 1)  # 16 MB covers a chunk's activations.


def sweep(
    study: Study,
    name: str,
    eval_days: Sequence[Day],
    etas: Sequence[float],
    xis: Sequence[float],
    seeds: Sequence[int],
    *,
    baselines: Sequence[str] = BASELINES,
    revenue_floor: float | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
    vectorise: bool | None = None,
    on_day: Callable[[int], None] = lambda cells: None,
) -> list[Row]:
    """Trains `name` at every point of the grid and evaluates it beside `baselines`.

    Args:
      study: gives the market, the training days and the training settings.
      batch: cells trained at once; by default as many as fit in about 512 MB a device.
      mesh: devices to spread the cells over.
      vectorise: how `vmap` runs the cells. True batches every operation, and is the default on
        an accelerator. False loops over them inside the program, and is the default on a CPU:
        there it is as fast, and repeats a single run's rounding, which training would amplify.
      on_day: told how many cell-days of training or evaluation just ended.

    Returns:
      One tidy row per cell and method: `eta`, `xi`, `seed`, `method` and `FIGURES`.
    """
    grid = cell_studies(study, etas, xis, seeds)
    points, names = list(grid), list(dict.fromkeys((name, *baselines)))
    batch = batch or cells_that_fit(name, grid[points[0]]) * (mesh.size if mesh else 1)
    figures = np.zeros((len(points), len(names), len(FIGURES)))

    def score(index: int) -> None:
        cell = grid.pop(points[index])  # Frees the days that fitting held.
        if mesh is None or index % jax.process_count() == jax.process_index():
            chosen = {method: cell.method(method, revenue_floor) for method in names}
            rows = summarise(evaluate(chosen, cell.market, eval_days, cell.layout))
            figures[index] = np.array(
                [[rows[method].get(key) for key in FIGURES] for method in names], float
            )
        on_day(len(eval_days))

    for part in np.array_split(np.arange(len(points)), -(-len(points) // batch)):
        train_together(name, [grid[points[i]] for i in part], mesh, vectorise, on_day)
        in_pairs(score, part.tolist())
    if mesh is not None and jax.process_count() > 1:
        # As pairs of 32-bit words, because JAX would round float64 to float32.
        words = multihost_utils.process_allgather(figures.view(np.uint32))
        figures = np.ascontiguousarray(words).view(np.float64).sum(axis=0)
    return [
        {"eta": eta, "xi": xi, "seed": seed, "method": method}
        | {
            key: None if np.isnan(x) else float(x)
            for key, x in zip(FIGURES, figures[i, k], strict=True)
        }
        for i, (eta, xi, seed) in enumerate(points)
        for k, method in enumerate(names)
    ]
