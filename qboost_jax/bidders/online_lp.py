"""AuctionNet's Online LP bidder: buy the cheapest conversions that the budget covers."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Bidder, View, no_state
from qboost_jax.pytrees import Tree

_BINS = 512
_CPA_CAP = 1.5
_P_VALUE_OFFSET = 1e-4  # AuctionNet divides prices by `pValue + 0.0001`.


class PriceTable(NamedTuple):
    """What an earlier day's remaining impressions cost, cheapest conversions first."""

    ratios: jax.Array  # [bins + 2] rising prices per conversion; the last bin is open-ended
    costs: jax.Array  # [ticks, categories, bins + 2] of everything under each ratio


def price_table(
    parts: Iterable[tuple[int, np.ndarray, np.ndarray]],
    ticks: int,
    categories: np.ndarray,
    largest_cpa: float,
) -> PriceTable:
    """Tabulates a day, given in parts `(tick, p_values [m, n], prices [m])`.

    Costs are those of a category's average member. A histogram stands in for AuctionNet's sort,
    so the table's size does not depend on the traffic.
    """
    width = max(_CPA_CAP * largest_cpa, 1e-9) / _BINS
    members = np.maximum(np.bincount(categories), 1)
    per_tick = np.zeros((ticks, len(members), _BINS + 2))
    for tick, p_values, prices in parts:
        ratio = prices[:, None] / (np.nan_to_num(p_values) + _P_VALUE_OFFSET)
        cell = categories * (_BINS + 2) + 1 + np.minimum(ratio / width, _BINS).astype(int)
        cost = np.where(p_values > 0, prices[:, None] / members[categories], 0)
        sums = np.bincount(cell.ravel(), cost.ravel(), len(members) * (_BINS + 2))
        per_tick[tick] += sums.reshape(len(members), -1)
    costs = np.cumsum(per_tick[::-1], axis=0)[::-1].cumsum(axis=2)
    ratios = width * np.arange(_BINS + 2)
    return PriceTable(jnp.asarray(ratios, jnp.float32), jnp.asarray(costs, jnp.float32))


def _step(table: PriceTable, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    costs = table.costs[view.tick * len(table.costs) // view.ticks][view.categories]
    above = (costs <= jnp.maximum(view.remaining, 0)[:, None]).sum(axis=1)
    advertiser = jnp.arange(len(costs))
    low, high = costs[advertiser, above - 1], costs[advertiser, above]
    crossing = table.ratios[above - 1] + table.ratios[1] * (view.remaining - low) / (high - low)
    alpha = jnp.where(above < costs.shape[1], crossing, view.cpas)
    return state, jnp.clip(alpha, 0, _CPA_CAP * view.cpas)


def online_lp(table: PriceTable) -> Bidder:
    """Bids the price per conversion at which the rest of the day would use up the budget."""
    return Bidder(no_state, _step, table)
