"""Reads AuctionNet's `*-rlData.csv`, which has one row per advertiser and tick."""

import collections
import csv
import io
import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np

from qboost_jax.bidders.features import BUDGET_LEFT, CHANCES, FEATURES, TICKS_LEFT
from qboost_jax.bidders.offline.data import Transitions, reward
from qboost_jax.errors import InputError
from qboost_jax.logs import sources
from qboost_jax.logs.formats import text
from qboost_jax.logs.notes import Notes

_log = logging.getLogger(__name__)

_NUMBERS = ("action", "reward_continuous", "done", "budget", "CPAConstraint", "realAllCost")


def _numbers(row: dict[str, str], column: str, count: int, where: str) -> np.ndarray:
    """A number or a tuple of them, as NumPy 1 or 2 prints it. The text is never evaluated."""
    cell = re.sub(r"np\.\w+|[()\[\]]", "", row[column] or "")
    try:
        values = np.array([float(part) for part in cell.split(",")])
    except ValueError:
        values = np.array([])
    if len(values) != count or not np.isfinite(values).all():
        shown = (row[column] or "")[:60]
        raise InputError(f"{where}, column {column}: {shown!r} is not {count} finite number(s)")
    return values


def _state(row: dict[str, str], column: str, where: str) -> np.ndarray:
    state = _numbers(row, column, FEATURES, where)
    for index, what in {TICKS_LEFT: "the share of ticks left", **CHANCES}.items():
        if not 0 <= state[index] <= 1:
            raise InputError(
                f"{where}, column {column}: {what} (feature {index}) is {state[index]:g}, outside "
                "[0, 1]; docs/market.md gives the order of the features"
            )
    return state


def _steps(source: sources.File) -> Iterator[Transitions]:
    """One row at a time."""
    texts = map(text.decode, text.whole_lines(source.name, text.pieces(source)))
    reader = csv.DictReader(line for piece in texts for line in io.StringIO(piece, newline=""))
    if missing := [
        name for name in ("state", "next_state", *_NUMBERS) if name not in (reader.fieldnames or ())
    ]:
        raise InputError(f"{source.name} is not an rlData file: it has no column {missing[0]}")
    for row in reader:
        where = f"{source.name}, row {reader.line_num}"
        action, won, done, budget, cpa, day_cost = (_numbers(row, c, 1, where)[0] for c in _NUMBERS)
        if min(budget, cpa) < 0:
            raise InputError(f"{where}: its budget or CPAConstraint is negative")
        state = after = _state(row, "state", where)
        last = bool(done) or (row["next_state"] or "").strip() in ("", "None", "nan")
        left = budget - day_cost
        if not last:
            after = _state(row, "next_state", where)
            left = budget * after[BUDGET_LEFT]
        spend = np.maximum(budget * state[BUDGET_LEFT] - left, 0)
        fields = (state, action, reward(won, spend, cpa), after, last, cpa, budget)
        yield Transitions._make(np.asarray(field, np.float32) for field in fields)


def _key(*fields: object) -> bytes:
    return b"".join(np.asarray(field).tobytes() for field in fields)


def _each_once(tables: Sequence[sources.Source]) -> list[Transitions]:
    """AuctionNet writes a file for each period, and beside them one with all the same rows."""
    steps: list[Transitions] = []
    earlier: collections.Counter[bytes] = collections.Counter()
    for table in tables:
        assert isinstance(table, sources.File)
        own: collections.Counter[bytes] = collections.Counter()
        for step in _steps(table):
            own[key := _key(*step)] += 1
            if own[key] > earlier[key]:
                steps.append(step)
        if repeated := (own & earlier).total():
            _log.warning(
                "%d rows of %s are in an earlier file, and are read once", repeated, table.name
            )
        earlier |= own
    return steps


def _decisions(steps: list[Transitions]) -> Iterator[Transitions]:
    """Leaves out the rows after a budget has run out, and ends the episode at the one before."""

    def is_idle(step: Transitions) -> bool:
        return bool(step.done and step.actions <= 0)

    idle = {_key(step.states, step.cpas, step.budgets) for step in steps if is_idle(step)}
    for step, after in zip(steps, [*steps[1:], None], strict=True):
        if not is_idle(step):
            stops = _key(step.next_states, step.cpas, step.budgets) in idle
            if after is not None and is_idle(after) and after[-2:] == step[-2:]:
                stops |= bool(after.states[TICKS_LEFT] < step.states[TICKS_LEFT])
            yield step._replace(done=step.done + 1) if stops and not step.done else step


def read_rl_data(patterns: Sequence[str]) -> Transitions:
    """Transitions with our reward; each tick's spend is the fall in the budget left."""
    notes = Notes()
    try:
        steps = list(_decisions(_each_once(sources.tables(patterns, notes))))
    except csv.Error as error:
        raise InputError(f"{', '.join(patterns)} cannot be read as CSV: {error}") from error
    if not steps:
        raise InputError(f"{', '.join(patterns)} has no rows with a bid")
    for note in notes:
        _log.warning("%s", note)
    return Transitions._make(map(np.array, zip(*steps, strict=True)))
