"""One tick's training problem in plain arrays, for the reference versions."""

from typing import NamedTuple

import numpy as np

from qboost_jax.support.pytrees import Tree

C, TAU, LEARNING_RATE, DROPOUT = 2.0, 0.3, 3e-3, 0.2


class Problem(NamedTuple):
    """`[impressions, advertisers]` float32 arrays, in conversions units."""

    values: np.ndarray
    quality: np.ndarray
    bids: np.ndarray
    budget_left: np.ndarray  # [advertisers] share
    time: np.ndarray  # [] share of the day gone

    @property
    def scale(self) -> np.ndarray:
        """The size of a score without a boost."""
        return self.bids.mean() + self.quality.mean()


def make_problem(
    p_values: np.ndarray, cpas: np.ndarray, rng: np.random.Generator, time: float = 0
) -> Problem:
    """Truthful bids, and qualities at full advertiser scores."""
    values = p_values.astype(np.float32)
    match = np.clip(25 + 10 * rng.standard_normal(values.shape, np.float32), 0, 50)
    arrays = (values, 0.01 * values.mean() * (50 + match), values * cpas, np.ones(len(cpas)), time)
    return Problem(*(np.asarray(array, np.float32) for array in arrays))


def layers(weights: Tree) -> list[tuple[np.ndarray, np.ndarray]]:
    """The Flax network's `(kernel [out, in], bias)` pairs."""
    return [
        (np.array(p["kernel"]), np.array(p["bias"])) for _, p in sorted(weights["params"].items())
    ]
