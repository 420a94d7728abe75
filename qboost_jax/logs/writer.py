"""Writes a simulated run as an AuctionNet-format log, with a `quality` column added."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from qboost_jax import files
from qboost_jax.logs import schema
from qboost_jax.market import quality
from qboost_jax.market.blocks import Chunk, Packed
from qboost_jax.market.day import Run
from qboost_jax.market.prices import chunks_sold
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import Sales
from qboost_jax.reports.tables import as_text


def _by_advertiser(amounts: np.ndarray, winner: np.ndarray, advertisers: int) -> np.ndarray:
    """Spreads `[slots, impressions]` amounts over `[advertisers, impressions]`."""
    return (amounts[:, None] * (winner[:, None] == np.arange(advertisers)[:, None])).sum(axis=0)


def _tables(market: Market, day: Packed, run: Run) -> Iterator[pa.Table]:
    who, history = day.day.advertisers, jax.device_get(run.state.history)
    budgets = market.budgets_of(day.day)
    remaining = budgets - (history.spend.cumsum(axis=0, dtype=np.float64) - history.spend)
    names = pa.array([as_text(name) for name in who.names])
    unweighted = market.replace(xi=np.float32(1))
    goods = jax.jit(quality.goods)

    def table(chunk: Chunk, sales: Sales) -> pa.Table:
        tick, (advertisers, width) = int(chunk.tick), chunk.p_values.shape
        column, row = np.nonzero(~np.isnan(chunk.p_values.T))
        bids = history.multipliers[tick][:, None] * chunk.p_values
        if market.bidder.logged and chunk.bids is not None:
            bids = np.asarray(chunk.bids)
        out = column >= sales.cutoff[row]
        slots = np.arange(1, len(sales.winner) + 1)[:, None]
        slot, cost, exposed, converted = (
            _by_advertiser(np.asarray(x), np.asarray(sales.winner), advertisers)[row, column]
            for x in (slots, sales.price, sales.exposed, sales.converted)
        )
        worth = goods(unweighted, day.terms, chunk, history.scores[tick])
        return pa.table(
            {
                schema.PERIOD: pa.repeat(as_text(day.day.name), len(row)),
                schema.ADVERTISER: names.take(row),
                schema.CATEGORY: who.categories[row],
                schema.BUDGET: budgets[row],
                schema.CPA: who.cpas[row],
                schema.TICK: np.full(len(row), tick),
                "remainingBudget": remaining[tick, row],
                schema.IMPRESSION: int(chunk.part) * width + column,
                schema.P_VALUE: chunk.p_values[row, column],
                "pValueSigma": np.zeros(len(row), np.int8),
                schema.BID: pa.array(bids[row, column], mask=out | np.isnan(bids[row, column])),
                "xi": (slot > 0).astype(np.int8),
                "adSlot": slot,
                "cost": cost,
                "isExposed": exposed,
                "conversionAction": converted,
                "leastWinningCost": sales.price[-1, column],
                "isEnd": (out | (tick == len(day.day.counts) - 1)).astype(np.int8),
                schema.QUALITY: np.asarray(worth.quality)[row, column],
            }
        )

    return (table(chunk, sales) for chunk, sales in chunks_sold(day, run))


@contextlib.contextmanager
def log_writer(path: Path) -> Iterator[Callable[[Market, Packed, Run], None]]:
    """Gives a function that appends a day, run with `keep_sales`, to the CSV file `path`."""
    with files.atomic(path) as draft, draft.open("wb") as file:

        def append(market: Market, day: Packed, run: Run) -> None:
            for table in _tables(market, day, run):
                if not file.tell():
                    file.write(",".join(table.column_names).encode() + b"\n")
                arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False))

        yield append
