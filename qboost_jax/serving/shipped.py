"""The policy that comes with the package, so that a first answer needs no training."""

from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from qboost_jax.bidders.paced import traffic_gone
from qboost_jax.boosts.qboost_robust import RobustParams
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.errors import InputError
from qboost_jax.learning.family import WORLD
from qboost_jax.learning.methods import ROBUST_FLOOR
from qboost_jax.learning.robust_learner import shipped_weights
from qboost_jax.market.marketplace import TICKS
from qboost_jax.serving.policy import Policy
from qboost_jax.support.pytrees import Tree

#: Stands for it where a policy's folder is asked for.
NAME = "shipped"
_SETTINGS = {"eta": 0.75, "xi": 1.0, "bidders": "paced", "revenue_floor": ROBUST_FLOOR, **WORLD}


def is_named(policy: object) -> bool:
    """By that value of `--policy`. A folder of the same name comes first."""
    return policy == NAME and not Path(NAME).exists()


def family_policy(weights: Tree, counts: ArrayLike | None = None) -> Policy:
    """`qboost_robust` with those weights and unfitted knobs."""
    try:
        traffic = np.ones(TICKS) if counts is None else np.asarray(counts, float)
    except (TypeError, ValueError):
        traffic = np.zeros(0)
    if traffic.ndim != 1 or not (0 < traffic.sum() < np.inf and traffic.min() >= 0):
        raise InputError("counts must list the impressions in each tick of a usual day, not all 0")
    params = RobustParams(weights, np.asarray(traffic_gone(traffic)), TariffKnobs())
    return Policy("qboost_robust", params, {**_SETTINGS, "ticks": len(traffic)})


def shipped_policy(counts: ArrayLike | None = None) -> Policy:
    """`qboost_robust` as it was trained across the varied markets.

    `counts` has the impressions in each tick of a usual day in yours; by default 48 equal ticks.
    """
    return family_policy(shipped_weights(), counts)
