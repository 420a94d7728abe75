"""The shape of a usual day's traffic, by which methods pace."""

from collections.abc import Sequence

import jax
import numpy as np

from qboost_jax.bidders.paced import traffic_gone
from qboost_jax.market.traffic import Day

_DAYS = 100


def usual_counts(days: Sequence[Day]) -> np.ndarray:
    """The impressions in each tick, over the first of the `days`."""
    return np.sum([day.counts for day in days[:_DAYS]], axis=0)


def traffic_profile(days: Sequence[Day]) -> jax.Array:
    """The share of impressions gone by at each tick boundary."""
    return traffic_gone(usual_counts(days))
