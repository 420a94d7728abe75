"""An earlier day's prices, which `online_lp` bidders plan on."""

import numpy as np

from qboost_jax.bidders.cpa import cpa
from qboost_jax.bidders.online_lp import PriceTable, price_table
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import chunks_sold, run_day
from qboost_jax.market.rules import make_market
from qboost_jax.market.traffic import Day


def earlier_prices(day: Day) -> PriceTable:
    """Tabulates `day` as truthful bidders would clear it, with no boost and no quality."""
    packed = pack(day)
    run = run_day(make_market(cpa(), xi=0), no_boost(), packed, keep_sales=True)
    parts = (
        (
            int(chunk.tick),
            panel.p_values.T,
            np.asarray(sold.price[0]),
            None if panel.advertisers is None else panel.advertisers.T,
        )
        for chunk, sales in chunks_sold(packed, run)
        for panel, sold in zip(chunk.panels, sales, strict=True)
    )
    return price_table(
        parts, len(day.counts), day.advertisers.categories, day.advertisers.cpas.max()
    )
