"""Checks a log's rows, and turns them into numbers."""

import functools
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qboost_jax.errors import InputError
from qboost_jax.logs import advice, columns, file_periods, headings, ids, schema
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.formats import nested
from qboost_jax.logs.formats.any_table import batches
from qboost_jax.logs.labels import Codes
from qboost_jax.logs.notes import Notes, some
from qboost_jax.logs.outcomes import Outcomes
from qboost_jax.logs.rule_columns import RuleReader
from qboost_jax.logs.sources import Source
from qboost_jax.logs.times import Clock
from qboost_jax.support.threads import ahead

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
        return cls(cells.source, {name: x.text for name, x in cells.formulas.items()}, cells.rows)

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
    empty = {table.name: None for table in tables}
    try:
        for batch in ahead(batches(tables, wanted)):
            if len(cells := Cells(batch, wanted.options, notes)):
                empty.pop(cells.source, None)
                yield cells
    except columns.Lacking as lack:
        source = next(table for table in tables if table.name == lack.source)
        raise advice.explained(source, wanted, lack) from None
    if len(empty) == len(tables):
        raise InputError(f"{tables[0].name} is empty: it has no rows")
    if empty:
        notes.add(f"{some(list(empty))} without rows")
    if others := [name for name, it_is in notes.is_utf8.items() if not it_is]:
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
    """The keys of numbered requests in a log of ticks, and what is still to be numbered."""
    is_joined = cells.formulas[schema.IMPRESSION].is_joined
    keys, names = None if is_joined else ids.plain_keys(cells.stored(schema.IMPRESSION)), None
    if keys is not None:
        if instants is None:
            return keys, None
        distinct = pa.array(keys).dictionary_encode()
        names, own = ids.labels_of(np.asarray(distinct.dictionary)), np.asarray(distinct.indices)
    if names is None:
        names, own = cells.labels(schema.IMPRESSION)
    if instants is None:
        is_text = (keys := ids.label_keys(names)) == ids.TEXT_KEYS
        places = np.where(is_text, is_text.cumsum() - 1, -1).astype(np.int32)
        return keys[own], Unnumbered(names.filter(is_text), None, places[own])
    times = pa.array(instants).dictionary_encode()
    pairs = pa.array(own.astype(np.int64) << 32 | np.asarray(times.indices)).dictionary_encode()
    which, when = np.divmod(np.asarray(pairs.dictionary), 2**32)
    seen = np.asarray(times.dictionary)[when]
    return None, Unnumbered(names.take(which), seen, np.asarray(pairs.indices))


class Checked:
    """One pass over a log's tables."""

    def __init__(self, tables: Sequence[Source], wanted: Wanted, notes: Notes) -> None:
        self.tables, self.wanted, self.notes = tables, wanted, notes
        self.codes, self.options = Codes(), wanted.options
        self.formulas: dict[str, columns.Formula] = {}  # Of the first table.
        self.unread: list[str] = []  # Its other headings.
        self._clock = Clock(wanted.options, notes)
        self.rules = RuleReader()
        self._empty_bids = self._spent_bids = self._rows_read = 0
        self._has_value = False
        self._lengths: dict[tuple[int, int], int] = {}  # By period and tick.

    @property
    def amounts(self) -> list[str]:
        """The columns that are stored for each row."""
        has = {*self.formulas, *[schema.AD] * (self.options.duplicate_bids == "all")}
        return [name for name in (*schema.AMOUNTS, *schema.RULES) if name in has]

    def __iter__(self) -> Iterator[Rows]:
        yield from map(self._rows, cells_of(self.tables, self.wanted, self.notes))
        self._note_findings()

    @functools.cached_property
    def better_request(self) -> str | None:
        return advice.better_request(self._first, self.wanted, self.formulas)

    @functools.cached_property
    def _file_periods(self) -> dict[str, str]:
        names = file_periods.period_names(self.tables, self.options, self.notes)
        if likely := headings.guess(schema.PERIOD, self.unread):
            self.notes.add(f"if {likely} is the period, give --columns={schema.PERIOD}={likely}")
        return names

    def _rows(self, cells: Cells) -> Rows:
        if not self.formulas:
            header = cells.header
            self.formulas = dict(header.formulas)
            self.unread = [h.strip() for h in header.headings if h not in header.read and h.strip()]
            self._first, self._outcomes = header.source, Outcomes(cells, self.notes)
        alike = (*schema.AMOUNTS, *schema.RULES, schema.CATEGORY, schema.TIME)
        check_same_columns(cells, self.formulas, alike)
        codes, instants, period, tick = self.codes, None, None, None
        advertiser = codes.advertisers.of_column(cells, schema.ADVERTISER)
        if schema.TIME in cells:
            instants = self._clock.instants(cells)
        else:
            period, tick = self._periods(cells), codes.ticks.of_column(cells, schema.TICK)
        codes.check_size(cells.source)
        if cells.formulas[schema.IMPRESSION].headings == (nested.PLACE,):
            self._check_lists(cells, period, tick)
        return Rows(
            Origin.of(cells), period, tick, *_requests(cells, instants), advertiser,
            self._amounts(cells), codes.terms(cells), self._outcomes.sales(cells),
        )  # fmt: skip

    def _check_lists(
        self, cells: Cells, period: np.ndarray | None, tick: np.ndarray | None
    ) -> None:
        """A place in a list names a request only if a tick's lists are all as long."""
        assert period is not None and tick is not None
        self.notes.add(
            f"there is no {schema.IMPRESSION}, so a request is a place in a tick's lists"
        )
        _, starts, lengths = np.unique(cells.rows, return_index=True, return_counts=True)
        for start, length in zip(starts, lengths, strict=True):
            if self._lengths.setdefault((period[start], tick[start]), length) != length:
                raise InputError(
                    f"{cells.source}, row {cells.rows[start]}: its lists are not as long as the "
                    f"others of this tick, so they need a list of IDs, {schema.IMPRESSION}"
                )

    def _periods(self, cells: Cells) -> np.ndarray:
        if schema.PERIOD in cells:
            return self.codes.periods.of_column(cells, schema.PERIOD)
        name = self._file_periods[cells.source]
        return self.codes.periods.encode([name], cells.source).repeat(len(cells))

    def _amounts(self, cells: Cells) -> np.ndarray:
        amounts = np.empty((len(self.amounts), len(cells)), np.float32)
        of_bids = columns.values_are_bids(cells.formulas)
        for row, name in zip(amounts, self.amounts, strict=True):
            if name == schema.AD:
                row[:] = self._ads(cells)
            elif name in schema.RULES:
                row[:] = self.rules.read(cells, name)
            elif name != schema.P_VALUE:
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

    def _ads(self, cells: Cells) -> np.ndarray:
        """Without IDs, their places in the log tell them apart."""
        if schema.AD in cells:
            return self.codes.ads.of_column(cells, schema.AD)
        self._rows_read += len(cells)
        return np.arange(self._rows_read - len(cells), self._rows_read) % schema.MAX_ADS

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
        codes = self.codes
        for labels in (codes.advertisers, codes.categories, codes.periods, codes.ticks):
            labels.note_lookalikes(self.notes)
        self._note_bids()

    def _note_bids(self) -> None:
        """A bid for a click, taken for one for an impression, gives no error."""
        bid, quality = (self.formulas.get(name) for name in (schema.BID, schema.QUALITY))
        if bid is None:
            if likely := headings.guess(schema.BID, self.unread):
                self.notes.add(
                    f"there are no bids; if {likely} is one, put bid={likely} in --columns"
                )
        elif len(bid.headings) == 1 and "cpc" in schema.key_of(bid.text):
            self.notes.add(
                f"{bid.text} is read as a bid for one impression; one for a click needs "
                f"bid={bid.text}*YOUR_CLICK_RATE in --columns"
            )
        elif quality and self.options.mapping.keys() & {schema.BID, schema.QUALITY} == {schema.BID}:
            self.notes.add(
                f"{quality.text} is added to each bid in ranking; if it is a click rate that "
                f"multiplies the bid, put bid={bid.text}*{quality.text} in --columns"
            )
        floor = self.formulas.get(schema.FLOOR)
        if bid and bid.is_product and floor and schema.FLOOR not in self.options.mapping:
            self.notes.add(
                f"{floor.text} is read as money for one impression, while a bid is {bid.text}; if "
                f"it needs the same factors, give them as {schema.FLOOR}=... in --columns"
            )
