"""A vmapped search for the worst case of a bound."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.theory.check import Check
from qboost_jax.theory.generators import DIMENSIONS

_CLIMBS = 12
_PARENTS = 64
_MOST_DRAWS = 50  # Times the instances asked for.


class Finding(NamedTuple):
    """Among random instances that met the premise, and then near the worst of them."""

    instances: int
    violations: int
    worst: Check
    point: np.ndarray  # of the unit cube, which gave `worst`

    @property
    def violated(self) -> bool:
        return self.violations > 0 or not bool(self.worst.holds)


def search(
    checker: Callable[[jax.Array], Check],
    premise: str,
    instances: int,
    seed: int,
    batch: int = 10_000,
) -> Finding:
    """Draws until `instances` points meet `premise`, then climbs down the slack from the worst.

    Args:
      checker: from a point of the unit cube.
      premise: `assumptions_held` or `conditions_held`.
    """
    rng, batch = np.random.default_rng(seed), min(batch, instances)
    check_all = jax.jit(jax.vmap(checker))
    parents, slacks = np.zeros((0, DIMENSIONS), np.float32), np.zeros(0)
    worst = None

    def try_points(points: np.ndarray) -> tuple[int, int]:
        nonlocal parents, slacks, worst
        checks = check_all(jnp.asarray(points, jnp.float32))
        counts = np.asarray(getattr(checks, premise))
        slack = np.where(counts, checks.slack / (1 + np.abs(checks.bound)), np.inf)
        if worst is None or slack.min() < slacks[0]:
            worst = jax.tree.map(lambda x: np.asarray(x)[slack.argmin()], checks)
        pool, slacks = np.concatenate([parents, points]), np.concatenate([slacks, slack])
        kept = np.argsort(slacks, kind="stable")[:_PARENTS]
        parents, slacks = pool[kept], slacks[kept]
        return int(counts.sum()), int((counts & ~np.asarray(checks.holds)).sum())

    tried = violations = 0
    for _ in range(_MOST_DRAWS * -(-instances // batch)):
        met, broken = try_points(rng.random((batch, DIMENSIONS)))
        tried, violations = tried + met, violations + broken
        if tried >= instances:
            break
    for radius in np.geomspace(0.2, 0.01, _CLIMBS):
        moved = rng.choice(parents, batch) + radius * rng.normal(size=(batch, DIMENSIONS))
        try_points(np.clip(moved, 0, 1))
    assert worst is not None
    return Finding(tried, violations, worst, parents[0])
