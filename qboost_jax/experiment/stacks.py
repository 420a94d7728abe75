"""Trains one method in a stack of studies, as one vmapped program on shared traffic."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from qboost_jax.experiment.study import Study
from qboost_jax.learning import training
from qboost_jax.learning.training import Progress
from qboost_jax.market import cells
from qboost_jax.support.tuning import on_cpu

_BATCH_BYTES = 2**29


def cells_that_fit(name: str, study: Study) -> int:
    """How many cells to train at once on a device, from the size of one cell's state."""
    state = training.state_bytes(
        study.learner(name), study.market, study.days, study.settings(name)
    )
    return max(_BATCH_BYTES // (3 * state + 2**24), 1)  # 16 MB covers a chunk's activations.


def train_stack(
    name: str,
    studies: Sequence[Study],
    mesh: Mesh | None = None,
    vectorise: bool | None = None,
    earlier: Sequence[Progress] = (),
) -> Iterator[Progress]:
    """Yields the stack's progress after each day.

    The studies differ only in traced settings. If given, `earlier` has each one's progress, up to
    one and the same day.
    """
    first, spare = studies[0], -len(studies) % (mesh.size if mesh else 1)
    padded = [*studies, *[first] * spare]
    vectorise = not on_cpu() if vectorise is None else vectorise
    market, *others = (
        cells.spread(alike, mesh).replace(vectorise=vectorise)
        for alike in zip(*([s.market, *s.other_markets(name)] for s in padded), strict=True)
    )
    learner = first.learner(name)
    if earlier:
        states, bidders, losses = zip(*earlier, *[earlier[0]] * spare, strict=True)
        start = Progress(cells.spread(states, mesh), cells.spread(bidders, mesh), np.stack(losses))
    else:
        settings = cells.spread([study.settings(name) for study in padded], mesh)
        start = training.begin(learner, market, first.days, settings)
    return training.train_days(learner, market, first.days, start, first.layout, others)
