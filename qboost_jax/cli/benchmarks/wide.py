"""Speed and memory on a day of 500,000 requests, each listing 20 of 100,000 campaigns."""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.cli.benchmarks.timing import Figures, command, in_turns, peak_gigabytes, seconds
from qboost_jax.learning.profile import traffic_profile
from qboost_jax.logs import schema
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.hindsight import hindsight
from qboost_jax.market.traffic import Day

REQUESTS, CAMPAIGNS, CANDIDATES = 500_000, 100_000, 20


def _day(scale: float, longer: int = 1) -> Day:
    return qb.marketplace_day(0, round(longer * REQUESTS * scale), round(CAMPAIGNS * scale))


def _against_normals(action: Callable[[], object], rows: int, repeats: int) -> np.ndarray:
    """Medians of its time, of NumPy's for a normal a row, and of their ratio, taken in turns."""
    rng = np.random.default_rng()
    ours, unit = in_turns({"ours": action, "": lambda: rng.standard_normal(rows)}, repeats).values()
    return np.median([ours, unit, ours / unit], axis=1)


def lists(scale: float) -> Figures:
    """One day under `dual` with hard budgets, and its optimum, once the day is drawn and packed."""
    day = _day(scale)
    assert day.candidates is not None
    drawn = list(day.candidates.requests())
    day = dataclasses.replace(
        day, ticks=dataclasses.replace(day.candidates, requests=drawn.__iter__)
    )
    packing, packed = seconds(lambda: list(pack(day).blocks)), pack(day)
    market = qb.make_market(cpa(), value_units="money")
    method = dual(Descent(traffic_profile([day])), Knobs())
    play, unit, ratio = _against_normals(lambda: run_day(market, method, packed), day.entries, 11)

    history = run_day(market, method, packed).state.history
    scores, stopped = np.asarray(history.scores), history.reach < 0.999 * history.p_values
    solving, _, solving_ratio = _against_normals(
        lambda: hindsight(market, packed, scores), day.entries, 3
    )
    lower, upper, _ = hindsight(market, packed, scores).optimum
    return {
        "normals, s": unit,
        "packing, s": packing,
        "playing, s": play,
        "playing / normals": ratio,
        "budgets that end": float(stopped.any(axis=0).sum()),
        "optimum, s": solving,
        "optimum / normals": solving_ratio,
        "bounds apart, %": 100 * (1 - lower / upper),
        "peak GB": peak_gigabytes(),
    }


def write_parquet(day: Day, path: Path, folded: bool = False) -> None:
    """With truthful bids. `folded` gives the same rows to one campaign for each place in a list."""
    assert day.candidates is not None
    who, writer = day.advertisers, None
    budgets, cpas = who.budgets, who.cpas
    if folded:
        budgets = np.bincount(np.arange(len(budgets)) % CANDIDATES, budgets)
    for number, tick in enumerate(day.candidates.requests()):
        impressions = np.repeat(np.arange(len(tick.lengths)), tick.lengths)
        own = np.arange(len(impressions)) % CANDIDATES if folded else tick.advertisers
        table = pa.table(
            {
                schema.TICK: np.full(len(own), number),
                schema.IMPRESSION: impressions,
                schema.ADVERTISER: own.astype(np.int64),
                schema.BUDGET: budgets[own],
                schema.CPA: cpas[own],
                schema.P_VALUE: tick.p_values,
                schema.BID: (cpas[own] * tick.p_values).astype(np.float32),
            }
        )
        writer = writer or parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()


def wide_log(scale: float) -> Figures:
    """The whole `evaluate` command in money units on that day as Parquet, compilations cached."""
    figures: Figures = {}
    cases = {"20 campaigns": (1, True), "all campaigns": (1, False), "10× the rows": (10, False)}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "period-0.parquet")
        market = ("--value_units=money", "--bidders=cpa")
        arguments = (Path(scratch), "evaluate", f"--log={path}", *market)
        for label, (longer, folded) in cases.items():
            write_parquet(_day(scale, longer), path, folded)
            if longer == 1:
                figures[f"{label}, first run, s"], _ = command(*arguments)
            figures[f"{label}, s"], figures[f"{label}, peak GB"] = command(*arguments)
    return figures | {
        "all campaigns / 20": figures["all campaigns, s"] / figures["20 campaigns, s"],
        "10× the rows / all campaigns": figures["10× the rows, s"] / figures["all campaigns, s"],
    }
