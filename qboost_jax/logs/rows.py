"""Checks a log's rows, and turns them into numbers."""

import functools
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import advice, columns, file_periods, schema
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats.any_table import batches
from qboost_jax.logs.labels import Codes
from qboost_jax.logs.notes import Notes, some
from qboost_jax.logs.sources import Source
from qboost_jax.logs.times import Clock
from qboost_jax.support.threads import ahead

#: A request's ID is its own number in the log below this, and its place among text IDs from here.
TEXT_IDS = 2**47
#: In place of a zero bid that is no bid unless it is in the last tick, where all have `isEnd` 1.
SPENT_UNLESS_LAST = -1.0
_SPENT_BELOW = 0.1  # AuctionNet's rule.


class Origin(NamedTuple):
    """Where rows came from, for messages."""

    source: str
    headings: dict[str, str]  # by our names
    rows: np.ndarray

    @classmethod
    def of(cls, cells: Cells) -> "Origin":
        headings = {name: formula.text for name, formula in cells.formulas.items()}
        return cls(cells.source, headings, cells.rows)

    def where(self, index: int, column: str) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.headings[column]}"


class Unnumbered(NamedTuple):
    """Requests whose place is known only once the whole log is read."""

    ids: pa.Array  # text
    instants: np.ndarray | None  # in a log with timestamps
    own: np.ndarray  # [rows] index into those, or -1


class Rows(NamedTuple):
    """Arrays are `[rows]`, and IDs are codes. `numbering` fills in what is `unnumbered`."""

    origin: Origin
    period: np.ndarray | None
    tick: np.ndarray | None
    impression: np.ndarray | None
    unnumbered: Unnumbered | None
    advertiser: np.ndarray
    amounts: np.ndarray  # [amount columns, rows]
    terms: dict[str, np.ndarray]
    sales: np.ndarray  # [4, winners] the row's index, then its slot, cost and exposure, or NaN


def cells_of(tables: Sequence[Source], wanted: Wanted, notes: Notes) -> Iterator[Cells]:
    """Every batch that has rows. A table without any is only noted, unless all are."""
    is_utf8: dict[str, bool] = {}
    empty = {table.name: None for table in tables}
    for batch in ahead(batches(tables, wanted)):
        if len(cells := Cells(batch, wanted.options.code_page, is_utf8)):
            empty.pop(cells.source, None)
            yield cells
    if len(empty) == len(tables):
        raise InputError(f"{tables[0].name} is empty: it has no rows")
    if empty:
        notes.add(f"{some(list(empty))} without rows")
    if others := [name for name, it_is in is_utf8.items() if not it_is]:
        notes.add(f"{some(others)} not UTF-8; read as Windows-1252 (see --log_encoding)")


def check_same_columns(cells: Cells, earlier: Container[str], among: Sequence[str]) -> None:
    for name in among:
        if (name in cells) != (name in earlier):
            raise InputError(
                f"{cells.source} and the files before it differ in having a {name} column"
            )


def _requests(
    cells: Cells, instants: np.ndarray | None
) -> tuple[np.ndarray | None, Unnumbered | None]:
    """The IDs that are whole numbers in a log of ticks, and what is still to be numbered."""
    whole = cells.whole_numbers(schema.IMPRESSION, TEXT_IDS)
    if whole is not None:
        if instants is None:
            return whole, None
        distinct = pa.array(whole).dictionary_encode()
        ids, own = distinct.dictionary.cast(pa.string()), np.asarray(distinct.indices)
    else:
        ids, own = cells.labels(schema.IMPRESSION)
        digits = pc.match_substring_regex(ids, "^[0-9]{1,15}$")
        numbers = pc.if_else(digits, ids, str(TEXT_IDS)).cast(pa.int64())
        is_text = np.asarray(numbers) >= TEXT_IDS
        if instants is None:
            places = np.where(is_text, is_text.cumsum() - 1, -1).astype(np.int32)
            return np.asarray(numbers)[own], Unnumbered(ids.filter(is_text), None, places[own])
        ids = pc.if_else(is_text, ids, numbers.cast(pa.string()))
    times = pa.array(instants).dictionary_encode()
    pairs = pa.array(own.astype(np.int64) << 32 | np.asarray(times.indices)).dictionary_encode()
    which, when = np.divmod(np.asarray(pairs.dictionary), 2**32)
    seen = np.asarray(times.dictionary)[when]
    return None, Unnumbered(ids.take(which), seen, np.asarray(pairs.indices))


def _sales(cells: Cells) -> np.ndarray:
    """A winner has the flag, or else a slot, or else a cost."""
    if schema.WON in cells:
        won = cells.flags(schema.WON)
    elif telling := [name for name in (schema.SLOT, schema.COST) if name in cells]:
        won = cells.floats(telling[0]) > 0
    else:
        return np.empty((4, 0))
    winners = cells.take(indices := np.flatnonzero(won))
    sales = np.full((4, len(indices)), np.nan)
    sales[0] = indices
    for row, name in enumerate((schema.SLOT, schema.COST), 1):
        if name in cells and len(indices):
            sales[row] = winners.numbers(name, may_be_empty=True)
    if schema.EXPOSED in cells and len(indices):
        sales[3] = winners.flags(schema.EXPOSED)
    return sales


class Checked:
    """One pass over a log's tables."""

    def __init__(self, tables: Sequence[Source], wanted: Wanted, notes: Notes) -> None:
        self.tables, self.wanted, self.notes = tables, wanted, notes
        self.codes, self.options = Codes(), wanted.options
        self.formulas: dict[str, columns.Formula] = {}  # Of the first table.
        self.unread: list[str] = []  # Its other headings.
        self._clock = Clock(wanted.options, notes)
        self._empty_bids = self._spent_bids = 0
        self._has_value = False

    @property
    def amounts(self) -> list[str]:
        return [name for name in schema.AMOUNTS if name in self.formulas]

    def __iter__(self) -> Iterator[Rows]:
        yield from map(self._rows, cells_of(self.tables, self.wanted, self.notes))
        self._note_findings()

    @functools.cached_property
    def _file_periods(self) -> dict[str, str]:
        names = file_periods.period_names(self.tables, self.options, self.notes)
        if likely := advice.guess(schema.PERIOD, self.unread):
            self.notes.add(f"if {likely} is the period, give --columns={schema.PERIOD}={likely}")
        return names

    def _rows(self, cells: Cells) -> Rows:
        if not self.formulas:
            header = cells.header
            self.formulas = dict(header.formulas)
            self.unread = [h.strip() for h in header.headings if h not in header.read and h.strip()]
        check_same_columns(cells, self.formulas, (*schema.AMOUNTS, schema.CATEGORY, schema.TIME))
        codes, instants, period, tick = self.codes, None, None, None
        advertiser = codes.advertisers.of_column(cells, schema.ADVERTISER)
        if schema.TIME in cells:
            instants = self._clock.instants(cells)
        else:
            period, tick = self._periods(cells), codes.ticks.of_column(cells, schema.TICK)
        codes.check_size(cells.source)
        return Rows(
            Origin.of(cells), period, tick, *_requests(cells, instants), advertiser,
            self._amounts(cells), codes.terms(cells), _sales(cells),
        )  # fmt: skip

    def _periods(self, cells: Cells) -> np.ndarray:
        if schema.PERIOD in cells:
            return self.codes.periods.of_column(cells, schema.PERIOD)
        name = self._file_periods[cells.source]
        return self.codes.periods.encode([name], cells.source).repeat(len(cells))

    def _amounts(self, cells: Cells) -> np.ndarray:
        amounts = np.empty((len(self.amounts), len(cells)), np.float32)
        of_bids = columns.values_are_bids(cells.formulas)
        for row, name in zip(amounts, self.amounts, strict=True):
            if name != schema.P_VALUE:
                row[:] = cells.numbers(name, may_be_empty=name == schema.BID)
            elif of_bids and schema.BID in cells:
                row[:] = np.nan_to_num(cells.numbers(name, may_be_empty=True))
            else:
                is_chance = not columns.values_are_money(cells.formulas)
                row[:] = cells.numbers(name, 1 if is_chance else schema.MAX_AMOUNT)
        self._has_value = self._has_value or bool(amounts[0].any())
        if schema.BID in cells:
            self._empty_bids += int(np.isnan(amounts[1]).sum())
            if not self.options.spent_bids and (schema.ENDED in cells or schema.REMAINING in cells):
                self._withdraw_spent(cells, amounts[1])
        return amounts

    def _withdraw_spent(self, cells: Cells, bids: np.ndarray) -> None:
        """AuctionNet writes a bid of 0 for an advertiser whose budget is gone."""
        if not len(indices := np.flatnonzero(bids == 0)):
            return
        zeros = cells.take(indices)
        ended = broke = np.ones(len(zeros), bool)
        if schema.REMAINING in zeros:
            ended = broke = zeros.floats(schema.REMAINING) < _SPENT_BELOW
        if schema.ENDED in zeros:
            ended = zeros.flags(schema.ENDED)
        bids[indices[ended]] = np.where(broke[ended], np.nan, SPENT_UNLESS_LAST)
        self._spent_bids += int((ended & broke).sum())

    def _note_findings(self) -> None:
        add, value = self.notes.add, self.formulas[schema.P_VALUE].text
        if columns.values_are_bids(self.formulas):
            add(
                f"values are taken from bids ({schema.P_VALUE}={value}), as if every bid were "
                "truthful; welfare is then what was bid"
            )
        elif columns.values_are_money(self.formulas):
            add(f"every CPA is 1, so {value} is read as what an impression is worth in money")
        if self.options.sets_clock and schema.TIME not in self.formulas:
            add(f"there is no {schema.TIME} column, so --timezone and --tick_minutes do nothing")
        if self._empty_bids:
            add(f"{self._empty_bids} empty bids are read as no bid")
        if self._spent_bids:
            add(f"{self._spent_bids} bids of 0, made after a budget was gone, are read as no bid")
        if not self._has_value:
            add(f"every value ({value}) is 0; is that the right column?")
        for labels in (self.codes.advertisers, self.codes.categories, self.codes.periods):
            labels.note_lookalikes(self.notes)
