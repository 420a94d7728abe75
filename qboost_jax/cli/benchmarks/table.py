"""How long the next table takes for 100,000 campaigns."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import qboost_jax as qb
from qboost_jax.cli.benchmarks.timing import Figures, timed
from qboost_jax.storage.live import next_table

_CAMPAIGNS, _TICKS = 100_000, 8


def _statistics(campaigns: int, tick: int) -> pd.DataFrame:
    budgets, offered, share = np.random.default_rng(0).lognormal(
        [[4], [0], [-2]], 1, (3, campaigns)
    )
    won = tick * share * offered
    return pd.DataFrame({
        "day": 1, "tick": tick, "requests": 10**6, "campaign": [f"c{x}" for x in range(campaigns)],
        "budget": budgets, "spend": np.minimum(0.9 * won, budgets), "value_won": won,
        "value_offered": offered, "quality_offered": 1.0,
    })  # fmt: skip


def table(scale: float) -> Figures:
    """The shipped policy: in memory, and from a Parquet file with the state read and written."""
    policy, count = qb.shipped_policy(), round(_CAMPAIGNS * scale)
    ones = np.ones(count, np.float32)
    state = policy.start_day(50 * ones, ones, 1000, ones, ones)
    news = qb.News._make((49 * ones, ones, 0.0, 1000, ones, ones))
    in_memory, _ = timed(lambda: policy.table(policy.next_tick(state, news)))
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{tick}.parquet") for tick in range(_TICKS)]
        for tick, path in enumerate(paths):
            _statistics(count, tick).to_parquet(path)
        tables = map(
            next_table, itertools.repeat(policy), paths, itertools.repeat(f"{scratch}/state")
        )
        next(tables)
        from_files, _ = timed(lambda: next(tables).tick)
    return {"next tick and its table, s": in_memory, "the same through files, s": from_files}
