"""Small markets and commands that test files share, in few shapes so that little compiles."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import qboost_jax as qb
from qboost_jax.bidders.cpa import cpa
from qboost_jax.market.blocks import Layout
from qboost_jax.market.traffic import Tick

ROOT = Path(__file__).parents[1]
SIZE = 3000
LAYOUT = Layout(32)  # What days of this size get.
SMALL = (f"--impressions={SIZE}", "--train_days=4", "--eval_days=501,502", "--fit_days=2")


def day(number=501):
    return qb.auctionnet_day(number, SIZE)


def days(numbers):
    return qb.AuctionNetDays(numbers, SIZE)


def market(bidder=None, **settings):
    return qb.make_market(bidder or cpa(), **settings)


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


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())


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


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
