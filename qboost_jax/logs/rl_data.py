"""Reads AuctionNet's `*-rlData.csv`, which has one row per advertiser and tick."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from qboost_jax.bidders.features import FEATURES
from qboost_jax.bidders.offline.data import Transitions, reward
from qboost_jax.errors import InputError
from qboost_jax.logs import delimited, sources
from qboost_jax.logs.schema import Options

_NUMBERS = ("action", "reward_continuous", "done", "budget", "CPAConstraint", "realAllCost")
_BUDGET_LEFT = 1  # Index of that feature.


def _numbers(row: dict[str, str], column: str, count: int, where: str) -> np.ndarray:
    """A number or a tuple of them, as NumPy 1 or 2 prints it. The text is never evaluated."""
    text = re.sub(r"np\.\w+|[()\[\]]", "", row[column] or "")
    try:
        values = np.array([float(part) for part in text.split(",")])
    except ValueError:
        values = np.array([])
    if len(values) != count or not np.isfinite(values).all():
        shown = (row[column] or "")[:60]
        raise InputError(f"{where}, column {column}: {shown!r} is not {count} finite number(s)")
    return values


def _rows(source: sources.Source) -> Iterator[tuple]:
    texts = (delimited.decode(text, Options()) for text in delimited.whole_lines(source))
    reader = csv.DictReader(line for text in texts for line in io.StringIO(text, newline=""))
    if missing := [
        name for name in ("state", "next_state", *_NUMBERS) if name not in (reader.fieldnames or ())
    ]:
        raise InputError(f"{source.name} is not an rlData file: it has no column {missing[0]}")
    for row in reader:
        where = f"{source.name}, row {reader.line_num}"
        action, won, done, budget, cpa, day_cost = (_numbers(row, c, 1, where)[0] for c in _NUMBERS)
        state = after = _numbers(row, "state", FEATURES, where)
        last = bool(done) or (row["next_state"] or "").strip() in ("", "None", "nan")
        left = budget - day_cost
        if not last:
            after = _numbers(row, "next_state", FEATURES, where)
            left = budget * after[_BUDGET_LEFT]
        spend = np.maximum(budget * state[_BUDGET_LEFT] - left, 0)
        yield state, action, reward(won, spend, cpa), after, last


def read_rl_data(patterns: Sequence[str]) -> Transitions:
    """Transitions with our reward; each tick's spend is the fall in the budget left.

    AuctionNet keeps writing rows after an advertiser's budget has run out. They hold no decision
    (the action is 0), so they are left out.
    """
    tables = [t for p in patterns for path in sources.expand(p) for t in sources.tables_in(path)]
    try:
        rows = [row for table in tables for row in _rows(table) if row[1] > 0 or not row[4]]
    except csv.Error as error:
        raise InputError(f"{', '.join(patterns)} cannot be read as CSV: {error}") from error
    if not rows:
        raise InputError(f"{', '.join(patterns)} has no rows with a bid")
    return Transitions._make(np.array(column, np.float32) for column in zip(*rows, strict=True))
