"""Reads AuctionNet's `*-rlData.csv`, which has one row per advertiser and tick."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from qboost_jax.bidders.features import FEATURES
from qboost_jax.bidders.offline.data import Transitions, cpa_penalty
from qboost_jax.errors import InputError
from qboost_jax.io.logs import delimited, sources
from qboost_jax.io.logs.schema import Options

_NEEDED = ("state", "action", "reward", "done", "next_state")
_PENALTY = ("realAllCost", "realAllConversion", "CPAConstraint")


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
    if missing := [name for name in _NEEDED if name not in (reader.fieldnames or ())]:
        raise InputError(f"{source.name} is not an rlData file: it has no column {missing[0]}")
    for row in reader:
        where = f"{source.name}, row {reader.line_num}"
        reward = "reward_continuous" if "reward_continuous" in row else "reward"
        action, won, done = (_numbers(row, c, 1, where)[0] for c in ("action", reward, "done"))
        if all(column in row for column in _PENALTY):
            won *= cpa_penalty(*(_numbers(row, column, 1, where) for column in _PENALTY))[0]
        state = _numbers(row, "state", FEATURES, where)
        last = bool(done) or (row["next_state"] or "").strip() in ("", "None", "nan")
        yield state, action, won, state if last else _numbers(row, "next_state", FEATURES, where), last


def read_rl_data(patterns: Sequence[str]) -> Transitions:
    """Transitions whose reward is expected conversions times the day's CPA penalty.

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
    return Transitions(*(np.array(column, np.float32) for column in zip(*rows, strict=True)))
