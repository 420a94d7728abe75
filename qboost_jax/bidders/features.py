"""AuctionNet's 16 bidder features. Training data and live bidding both come from this code."""

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import View

FEATURES = 16
TICKS_LEFT, BUDGET_LEFT, MEAN_P_VALUE, IMPRESSIONS = 0, 1, 12, 13
CHANCES = {
    5: "the mean pValue", 6: "the conversion rate", 7: "the win rate", 9: "the recent mean pValue",
    10: "the recent conversion rate", 11: "the recent win rate", 12: "the tick's mean pValue",
}  # fmt: skip
_IS_MONEY = np.isin(np.arange(FEATURES), (2, 3, 4, 8))


def in_units_of(rates: jax.Array, raw: jax.Array) -> jax.Array:
    """`[k, 16]` features with their amounts of money divided by `rates [k]`."""
    return raw / jnp.where(_IS_MONEY, rates[:, None], 1)


def features(view: View) -> jax.Array:
    """`[advertisers, 16]` raw features; docs/market.md lists them.

    "All" and "last 3" are means of per-tick means. Volumes are scaled back to a full-size market.
    Only ticks before `view.tick` are read, so a finished day's history serves every tick.
    """
    history, tick = view.history, jnp.arange(view.ticks)
    earlier = tick < view.tick
    recent = earlier & (tick >= view.tick - 3)
    per_tick = jnp.maximum(history.impressions, 1)[:, None]

    def mean(sums: jax.Array, ticks: jax.Array) -> jax.Array:
        counted = ticks & (history.impressions > 0)
        if view.running is not None:  # In a wide market, a product is far faster than a sum.
            weights = counted / per_tick[:, 0] / jnp.maximum(counted.sum(), 1)
            return jnp.dot(weights, sums, precision="highest")
        means = jnp.where(counted[:, None], sums / per_tick, 0)
        return means.sum(axis=0) / jnp.maximum(counted.sum(), 1)

    market = (history.least_cost[:, None], history.p_values, history.conversions, history.wins)
    budget_left = jnp.nan_to_num(view.remaining / view.budgets, nan=1.0)
    columns = (
        (view.ticks - view.tick) / view.ticks,
        jnp.where(view.budgets > 0, budget_left, 0),
        mean(history.bids, earlier),
        mean(history.bids, recent),
        *(mean(sums, earlier) for sums in market),
        *(mean(sums, recent) for sums in market),
        view.mean_p_values,
        view.impressions / view.size,
        *((history.impressions * ticks).sum() / view.size for ticks in (recent, earlier)),
    )
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
