"""The first pass over a log: spills its checked rows to disk, sorted into periods."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qboost_jax.errors import InputError
from qboost_jax.logs import ids, limits, sources
from qboost_jax.logs.campaigns import Campaigns
from qboost_jax.logs.columns import Wanted
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.numbering import numbered
from qboost_jax.logs.rows import Checked, Rows
from qboost_jax.logs.schema import Options
from qboost_jax.logs.terms import Changes, Terms, by_period
from qboost_jax.market import traffic

#: An impression's key is `tick << TICK_SHIFT | its request's key`.
TICK_SHIFT = ids.KEY_BITS


class Piece(NamedTuple):
    """The rows that one batch gave to one period."""

    keys: np.ndarray  # of its distinct impressions
    impression: np.ndarray  # [rows] index into `keys`
    advertiser: np.ndarray  # [rows] code
    offset: np.ndarray  # [rows] from the batch's first row
    amounts: np.ndarray  # [amount columns, rows]
    sales: np.ndarray  # as in `Rows`


@dataclasses.dataclass
class Period:
    """One period's spill file, and its advertisers' terms."""

    path: Path
    origins: list[tuple[str, int]] = dataclasses.field(default_factory=list)  # of each piece
    terms: Terms = dataclasses.field(default_factory=Terms)
    starts: list[int] = dataclasses.field(default_factory=list)  # of each piece in the file
    rows: int = 0

    def append(self, piece: Piece, source: str, first_row: int) -> None:
        with self.path.open("ab") as file:
            self.starts.append(file.tell())
            for array in piece:
                np.save(file, array)
        self.origins.append((source, first_row))
        self.rows += len(piece.offset)
        if self.rows > traffic.MAX_ROWS:
            raise InputError(f"{source}: a period is over the limit of {traffic.MAX_ROWS:,} rows")

    def pieces(self, numbers: Iterable[int] | None = None) -> Iterator[Piece]:
        """All of them, or those with the given numbers."""
        with self.path.open("rb") as file:
            for number in range(len(self.starts)) if numbers is None else numbers:
                file.seek(self.starts[number])
                yield Piece(*(np.load(file) for _ in Piece._fields))

    def keys(self) -> Iterator[np.ndarray]:
        """Those of each piece, without reading its rows."""
        with self.path.open("rb") as file:
            for start in self.starts:
                file.seek(start)
                yield np.load(file)


def _piece(rows: Rows, own: slice | np.ndarray) -> Piece:
    assert rows.tick is not None and rows.impression is not None
    keys = rows.tick[own].astype(np.int64) << TICK_SHIFT | rows.impression[own]
    distinct, sales = pa.array(keys).dictionary_encode(), rows.sales
    if not isinstance(own, slice):
        sales = sales[:, np.isin(sales[0], own)]
        sales[0] = own.searchsorted(sales[0])
    offset = (rows.origin.rows[own] - rows.origin.rows[0]).astype(np.int32)
    keys, impression = np.asarray(distinct.dictionary), np.asarray(distinct.indices)
    return Piece(keys, impression, rows.advertiser[own], offset, rows.amounts[:, own], sales)


class Gathered:
    """All the tables of a log, read into `scratch`."""

    def __init__(self, given: object, options: Options, scratch: Path) -> None:
        self.options, self.notes = options, Notes()
        campaigns = None if options.campaigns is None else Campaigns(options, self.notes)
        tables = sources.tables(given, self.notes, campaigns.tables if campaigns else ())
        wanted = campaigns.wanted_of_log if campaigns else Wanted(options)
        self.checked = Checked(tables, wanted, self.notes)
        self.codes = self.checked.codes
        self.periods: dict[int, Period] = {}
        changes = Changes(options.changed_terms, self.notes)
        for rows in numbered(self.checked, scratch):
            assert rows.period is not None
            for code, own in by_period(rows.period):
                period = self.periods.setdefault(code, Period(scratch / f"{code}.rows"))
                period.terms.agree(rows.origin, rows.advertiser, rows.terms, own, changes)
                if campaigns:
                    name = self.codes.periods.names[code]
                    campaigns.fill(period.terms, name, self.codes, rows, own)
                period.append(_piece(rows, own), rows.origin.source, int(rows.origin.rows[0]))
        names = self.codes.advertisers.names
        for column in limits.COLUMNS:
            each = (x.terms.of(column, len(names))[: len(names)] for x in self.periods.values())
            limits.note_zeros(column, each, names, self.notes)
        pa.default_memory_pool().release_unused()  # The second pass needs the room.
