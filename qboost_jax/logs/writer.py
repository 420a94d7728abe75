"""Writes a simulated run as an AuctionNet-format log, with `quality` and any rules added."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from qboost_jax.logs import schema
from qboost_jax.market import quality
from qboost_jax.market.blocks import Chunk, Packed, Terms
from qboost_jax.market.cells import to_host
from qboost_jax.market.chunk import Sales
from qboost_jax.market.day import Run, chunks_sold
from qboost_jax.market.panels import Panel
from qboost_jax.market.rules import Market
from qboost_jax.support import files
from qboost_jax.support.precision import in_float32
from qboost_jax.support.spreadsheet import as_text


def _by_row(amounts: np.ndarray, winner: np.ndarray, rows: int) -> np.ndarray:
    """Spreads `[slots, impressions]` amounts over `[rows, impressions]`."""
    return (amounts[:, None] * (winner[:, None] == np.arange(rows)[:, None])).sum(axis=0)


@in_float32
@jax.jit
def _quality(
    market: Market, terms: Terms, chunk: Chunk, panel: Panel, scores: jax.Array
) -> jax.Array:
    return quality.goods_in(market, terms, chunk, panel, scores).quality


def _tables(market: Market, day: Packed, run: Run) -> Iterator[pa.Table]:
    """One for each chunk, by impression and then by advertiser."""
    who, history = day.day.advertisers, to_host(run.state.history)
    budgets = market.budgets_of(day.day)
    remaining = budgets - (history.spend.cumsum(axis=0, dtype=np.float64) - history.spend)
    names = pa.array([as_text(name) for name in who.names])
    unweighted = market.replace(xi=np.float32(1), bidder=None)
    terms = jax.device_put(day.terms)
    scores_in = functools.lru_cache(1)(lambda tick: jax.device_put(history.scores[tick]))

    def table(chunk: Chunk, panel: Panel, sales: Sales) -> pa.Table:
        tick, (rows, width) = int(chunk.tick), panel.p_values.shape
        column, row = np.nonzero(~np.isnan(panel.p_values.T))
        own, position = row, int(chunk.part) * width + column
        if panel.advertisers is not None:
            own, position = panel.advertisers[row, column], panel.positions[column]
        p_values = panel.p_values[row, column]
        bids = history.multipliers[tick, own] * p_values
        if market.bidder.logged:
            bids = panel.bids[row, column]
        elif sales.bids is not None:
            bids = sales.bids[row, column]
        out, bids = ~sales.in_market[row, column], np.where(sales.active[row, column], bids, np.nan)
        # A zero with `isEnd` could be read back as a spent advertiser's.
        closing = (tick == len(day.day.counts) - 1) & (bids != 0)
        slots = np.arange(1, len(sales.winner) + 1)[:, None]
        slot, cost, exposed, converted = (
            _by_row(np.asarray(x), np.asarray(sales.winner), rows)[row, column]
            for x in (slots, sales.price, sales.exposed, sales.converted)
        )
        rules = dict(zip(schema.RULES, panel.rules.each(lambda x: x[row, column]), strict=True))
        sold = len(sales.price) if panel.rules.slots is None else rules[schema.SLOTS].astype(int)
        worth = _quality(unweighted, terms, chunk._replace(panels=[]), panel, scores_in(tick))
        return pa.table(
            {
                schema.PERIOD: pa.repeat(as_text(day.day.name), len(row)),
                schema.ADVERTISER: names.take(own),
                schema.CATEGORY: who.categories[own],
                schema.BUDGET: budgets[own],
                schema.CPA: who.cpas[own],
                schema.TICK: np.full(len(row), tick),
                schema.REMAINING: remaining[tick, own],
                schema.IMPRESSION: position,
                schema.P_VALUE: p_values,
                "pValueSigma": np.zeros(len(row), np.int8),
                schema.BID: pa.array(bids, mask=np.isnan(bids)),
                schema.WON: (slot > 0).astype(np.int8),
                schema.SLOT: slot,
                schema.COST: cost,
                schema.EXPOSED: exposed,
                "conversionAction": converted,
                "leastWinningCost": sales.price[np.clip(sold, 1, len(sales.price)) - 1, column],
                schema.ENDED: (out | closing).astype(np.int8),
                schema.QUALITY: np.asarray(worth)[row, column],
                **{name: values for name, values in rules.items() if values is not None},
            }
        )

    for chunk, sales in chunks_sold(day, run):
        first, *rest = (table(chunk, *sold) for sold in zip(chunk.panels, sales, strict=True))
        yield pa.concat_tables([first, *rest]).sort_by(schema.IMPRESSION) if rest else first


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
