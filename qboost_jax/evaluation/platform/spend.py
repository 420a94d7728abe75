"""What a log says that was charged."""

from collections.abc import Sequence

import numpy as np

from qboost_jax.logs.log import Winners

#: A platform paces to just under a budget, so one that is this far spent binds.
NEARLY_SPENT = 0.95


def places(sold: Winners) -> np.ndarray:
    """Each sale's place in its request, from 0: by its slot, or else by its cost."""
    order = np.lexsort((-sold.costs, sold.slots, sold.impressions))
    requests, found = sold.impressions[order], np.empty(len(order), int)
    found[order] = np.arange(len(order)) - requests.searchsorted(requests)
    return found


def charges(sold: Winners, weights: Sequence[float]) -> np.ndarray:
    """Each sale's cost times its exposure: as logged, or else its slot's weight."""
    usual = np.take(weights, places(sold), mode="clip")
    return np.nan_to_num(sold.costs) * np.where(np.isnan(sold.exposed), usual, sold.exposed)
