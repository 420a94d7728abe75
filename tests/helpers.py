"""Small markets and commands that test files share, in few shapes so that little compiles."""

import dataclasses
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from hypothesis import strategies as st

import qboost_jax as qb
from qboost_jax.auction.candidates import of_rows
from qboost_jax.bidders.cpa import cpa
from qboost_jax.market import quality
from qboost_jax.market.blocks import Layout
from qboost_jax.market.day import chunks_sold
from qboost_jax.market.traffic import Advertisers, Candidates, Day, Requests, Tick

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
SIZE = 3000
LAYOUT = Layout(32)  # What days of this size get.
SMALL = (f"--impressions={SIZE}", "--train_days=4", "--eval_days=501,502", "--fit_days=2")
SEEDS = st.integers(0, 2**31)
WEIGHTS = (1.0, 0.5, 0.25)
FORMATS = [qb.Auction(), *(qb.Auction(p, WEIGHTS) for p in ("gsp", "vcg", "first_price"))]


def day(number=501):
    return qb.auctionnet_day(number, SIZE)


def days(numbers):
    return qb.AuctionNetDays(numbers, SIZE)


def market(bidder=None, **settings):
    return qb.make_market(bidder or cpa(), **settings).with_whole_books()


def with_ticks(original, ticks):
    counts = np.array([len(tick.p_values) for tick in ticks])
    return dataclasses.replace(original, counts=counts, ticks=lambda: iter(ticks))


def with_bids(original, seed=0):
    """The day as a log would hold it, with bids scattered around the truthful ones."""
    rng, cpas = np.random.default_rng(seed), original.advertisers.cpas
    scattered = [
        Tick(t.p_values, t.p_values * cpas * rng.uniform(0.5, 2, t.p_values.shape))
        for t in original.ticks()
    ]
    return with_ticks(original, scattered)


@jax.jit
def goods(market, terms, chunk, scores):
    """Of a dense chunk."""
    (panel,) = chunk.panels
    own = (of_rows(x, None) for x in (terms.cpas, scores))
    return quality.goods(market, terms, quality.place_of(chunk, panel), panel, *own)


#: How many of a listed day's requests have each length. All such days then have the same panels.
LENGTHS = np.bincount([1] * 20 + [2] * 30 + [3] * 40 + [9] * 7 + [40] * 3)
COUNTS = (70, 110, 0, 1, 45)
WIDE = 90


def listed_day(seed=0, grid=None):
    """A log's day with candidate lists of very unequal length, missing bids and small budgets.

    With a `grid`, amounts are multiples of it, so that scores tie and float32 is exact.
    """
    rng = np.random.default_rng(seed)
    popularity = rng.dirichlet(np.full(WIDE, 0.7)) + 1e-3

    def amounts(high, size):
        drawn = rng.uniform(0, high, size)
        return (drawn if grid is None else np.round(drawn / grid) * grid).astype(np.float32)

    def tick(count):
        lengths = rng.choice(len(LENGTHS), count, p=LENGTHS / LENGTHS.sum())
        lists = [rng.choice(WIDE, k, False, popularity / popularity.sum()) for k in lengths]
        who = np.concatenate([np.sort(each) for each in lists] + [[]]).astype(np.int32)
        bids = np.where(rng.random(len(who)) < 0.05, np.float32("nan"), amounts(2, len(who)))
        return Requests(lengths, who, amounts(1, len(who)), bids, amounts(0.5, len(who)))

    ticks = [tick(count) for count in COUNTS]
    budgets = amounts(1, WIDE) * rng.choice([1.0, 2, 4, 16], WIDE)
    names, cpas = tuple(f"c{i}" for i in range(WIDE)), rng.choice([1.0, 2.0], WIDE)
    return Day(
        name=str(seed),
        advertisers=Advertisers(names, budgets, cpas, np.arange(WIDE) % 3),
        counts=np.array(COUNTS),
        mean_p_values=np.full(WIDE, 0.5),
        size=1.0,
        ticks=Candidates(lambda: iter(ticks), sum(COUNTS), WIDE, LENGTHS),
    )


def sales_of(day, run):
    """Winners and prices, `[impressions, slots]`, in the day's order."""
    starts, slots = np.append(0, day.day.counts.cumsum()), run.sales[0][0].winner.shape[1]
    winners, prices = np.full((starts[-1], slots), -2), np.zeros((starts[-1], slots))
    for chunk, sales in chunks_sold(day, run):
        for panel, sold in zip(chunk.panels, sales, strict=True):
            width, winner = panel.p_values.shape[1], sold.winner
            positions = chunk.part * width + np.arange(width)
            if panel.advertisers is not None:
                listed = np.take_along_axis(panel.advertisers, winner, 0)
                positions, winner = panel.positions, np.where(winner < 0, -1, listed)
            real = positions < day.day.counts[chunk.tick]
            rows = starts[chunk.tick] + positions[real]
            winners[rows], prices[rows] = winner.T[real], sold.price.T[real]
    return winners, prices


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())


def mentions(text, pattern):
    return re.search(pattern, text, re.MULTILINE) is not None


def start(name, *arguments, **options):
    command = [sys.executable, "-m", f"experiments.{name}", *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **options.pop("env", {})}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdout=pipe, stderr=pipe, text=True, env=environment, **options
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == code, err
    assert "Traceback" not in err, err
    return out, err


def stop_when(process, condition, number):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.002)
    process.send_signal(number)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
