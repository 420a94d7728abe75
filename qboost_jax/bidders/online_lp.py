"""AuctionNet's Online LP bidder: buy the cheapest conversions that the budget covers."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Bidder, View, no_state, reads
from qboost_jax.support.pytrees import Tree

_BINS = 512
_CPA_CAP = 1.5
_P_VALUE_OFFSET = 1e-4  # AuctionNet divides prices by `pValue + 0.0001`.


class PriceTable(NamedTuple):
    """What an earlier day's remaining impressions cost, cheapest conversions first."""

    ratios: jax.Array  # [bins + 2] rising prices per conversion; the last bin is open-ended
    costs: jax.Array  # [ticks, categories, bins + 2] of everything under each ratio
    reach: jax.Array | None = None  # [advertisers] listings over those of its category's average


def price_table(
    parts: Iterable[tuple[int, np.ndarray, np.ndarray, np.ndarray | None]],
    ticks: int,
    categories: np.ndarray,
    largest_cpa: float,
) -> PriceTable:
    """Tabulates a day, given in parts `(tick, p_values [m, rows], prices [m], advertisers)`.

    `advertisers` is None in the dense layout. Costs are those of a category's average member, and
    with candidate lists scale with how often each member is listed. A histogram stands in for
    AuctionNet's sort, so the table's size does not depend on the traffic.
    """
    width = max(_CPA_CAP * largest_cpa, 1e-9) / _BINS
    members = np.maximum(np.bincount(categories), 1)
    per_tick = np.zeros((ticks, len(members), _BINS + 2))
    listings = np.zeros(len(categories))
    for tick, p_values, prices, advertisers in parts:
        own = categories
        if advertisers is not None:
            own = categories[advertisers]
            np.add.at(listings, advertisers[p_values > 0], 1)
        ratio = prices[:, None] / (np.nan_to_num(p_values) + _P_VALUE_OFFSET)
        cell = own * (_BINS + 2) + 1 + np.minimum(ratio / width, _BINS).astype(int)
        cost = np.where(p_values > 0, prices[:, None] / members[own], 0)
        np.add.at(per_tick[tick].reshape(-1), cell.ravel(), cost.ravel())
    costs = np.cumsum(per_tick[::-1], axis=0)[::-1].cumsum(axis=2)
    ratios = width * np.arange(_BINS + 2)
    table = PriceTable(jnp.asarray(ratios, jnp.float32), jnp.asarray(costs, jnp.float32))
    if not listings.any():
        return table
    # One who was never listed, perhaps for not having started, is taken to be average.
    usual = np.maximum(np.bincount(categories, listings) / members, 1e-9)[categories]
    return table._replace(
        reach=jnp.asarray(np.where(listings > 0, listings / usual, 1), jnp.float32)
    )


@reads()
def _step(table: PriceTable, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    costs = table.costs[view.tick * len(table.costs) // view.ticks]
    money = view.remaining if table.reach is None else view.remaining / table.reach
    above = jnp.zeros_like(view.categories)  # How many of its category's costs the money covers.
    for power in reversed(range(costs.shape[1].bit_length())):
        more = jnp.minimum(above + 2**power, costs.shape[1])
        above = jnp.where(costs[view.categories, more - 1] <= jnp.maximum(money, 0), more, above)
    low, high = costs[view.categories, above - 1], costs[view.categories, above]
    crossing = table.ratios[above - 1] + table.ratios[1] * (money - low) / (high - low)
    alpha = jnp.where(above < costs.shape[1], crossing, view.cpas)
    return state, jnp.clip(alpha, 0, _CPA_CAP * view.cpas)


def online_lp(table: PriceTable) -> Bidder:
    """Bids the price per conversion at which the rest of the day would use up the budget."""
    return Bidder(no_state, _step, table)
