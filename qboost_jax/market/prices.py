"""An earlier day's prices, which `online_lp` bidders plan on."""

from collections.abc import Iterator

import jax
import numpy as np

from qboost_jax.bidders.cpa import cpa
from qboost_jax.bidders.online_lp import PriceTable, price_table
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.market.blocks import Chunk, Packed, pack
from qboost_jax.market.day import Run, run_day
from qboost_jax.market.rules import make_market
from qboost_jax.market.tick import Sales
from qboost_jax.market.traffic import Day
from qboost_jax.pytrees import take


def chunks_sold(day: Packed, run: Run) -> Iterator[tuple[Chunk, Sales]]:
    """Each chunk of a replayable day with its sales, on the host."""
    for block, sales in zip(day.blocks, run.sales, strict=True):
        block, sales = jax.device_get((block, sales))
        for k in range(np.count_nonzero(block.chunks)):
            yield take(block, k), take(sales, k)


def earlier_prices(day: Day) -> PriceTable:
    """Tabulates `day` as truthful bidders would clear it, with no boost and no quality."""
    packed = pack(day)
    run = run_day(make_market(cpa(), xi=0), no_boost(), packed, keep_sales=True)
    parts = (
        (int(c.tick), np.asarray(c.p_values).T, np.asarray(sales.price[0]))
        for c, sales in chunks_sold(packed, run)
    )
    return price_table(
        parts, len(day.counts), day.advertisers.categories, day.advertisers.cpas.max()
    )
