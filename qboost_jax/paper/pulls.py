"""Which of its inputs the published network has learned to read."""

import jax.numpy as jnp
import numpy as np

from qboost_jax.boosts.network import raw_boosts
from qboost_jax.market.traffic import Day
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree

_IMPRESSIONS = 64
_USUAL_QUALITY = 0.75  # As a share of the mean value.


@in_float32
def pulls(weights: Tree, day: Day) -> dict[str, float]:
    """How far the raw boost moves with each input alone, as a share of how far truthful bids do.

    Both are standard deviations at noon: over the first impressions' values, and over remaining
    budgets from none to the largest. A boost can reorder bids only if that is about 1 or more.
    """
    values, who = day.p_values[:_IMPRESSIONS], day.advertisers
    budgets = np.linspace(0, who.budgets.max() / day.size, values.size)

    def spread(value: np.ndarray, budget: np.ndarray) -> float:
        given = np.broadcast_arrays(value, _USUAL_QUALITY * values.mean(), budget, 0.5)
        raw = raw_boosts(weights, jnp.asarray(np.array(given), jnp.float32), None)
        return float(np.std(np.float64(raw)) / np.std(who.cpas * values))

    return {
        "value": max(spread(values.ravel(), budget) for budget in budgets[[0, len(budgets) // 2]]),
        "budget": spread(values.mean(), budgets),
    }
