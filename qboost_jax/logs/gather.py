"""The first pass over a log: checks every row and spills it to disk, sorted into periods."""

import dataclasses
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import delimited, parquet, schema, sources
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.schema import Options
from qboost_jax.logs.sources import Source
from qboost_jax.market import traffic
from qboost_jax.threads import ahead

_log = logging.getLogger(__name__)

#: An impression's key is `tick << TICK_SHIFT | id`. IDs from `TEXT_IDS` up stand for text.
TICK_SHIFT, TEXT_IDS = 48, 2**47
_LARGEST = 1e12  # Of money and quality; their sums then stay well inside float32.
_TERMS = (schema.BUDGET, schema.CPA, schema.CATEGORY)
AMOUNTS = (schema.P_VALUE, schema.BID, schema.QUALITY)


class Labels:
    """Numbers the IDs of one column in order of first sight."""

    def __init__(self, what: str, limit: int) -> None:
        self.what, self.limit = what, limit
        self.codes: dict[str, int] = {}
        self._cells: tuple[str, pa.Array, np.ndarray] | None = None  # A table's so far, and codes.

    def of_column(self, cells: Cells, column: str) -> np.ndarray:
        """Each row's code. Only cells that its table has not had before are read as text."""
        source, array = cells.batch.source, cells.columns[column]
        if self._cells is None or self._cells[0] != source:
            self._cells = source, array[:0], np.array([-1])
        _, seen, codes = self._cells
        found = codes[np.asarray(pc.index_in(array, seen).fill_null(-1))]
        if (new := found < 0).any():
            distinct, indices = cells.labels(column, new)
            added = self.encode(distinct, source)
            found[new] = added[indices[new]]
            seen = pa.concat_arrays([seen, array.filter(new).unique()])
            self._cells = source, seen, np.concatenate([codes[:-1], added, [-1]])
        return found

    def encode(self, labels: list[str], source: str) -> np.ndarray:
        codes = [self.codes.setdefault(label, len(self.codes)) for label in labels]
        if len(self.codes) > self.limit:
            raise InputError(f"{source} has more than the limit of {self.limit:,} {self.what}")
        return np.array(codes, np.int64)

    def ordered(self) -> tuple[list[str], np.ndarray]:
        """The IDs in numeric or natural order, and each code's place in that order."""
        if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", label) for label in self.codes):
            names = sorted(self.codes, key=lambda label: (float(label), label))
        else:
            names = sorted(self.codes, key=lambda label: (sources.natural_order(label), label))
        places = np.empty(len(names), np.int64)
        places[[self.codes[name] for name in names]] = np.arange(len(names))
        return names, places


class Piece(NamedTuple):
    """The rows that one batch gave to one period."""

    keys: np.ndarray  # of its distinct impressions
    impression: np.ndarray  # [rows] index into `keys`
    advertiser: np.ndarray  # [rows] code
    offset: np.ndarray  # [rows] from the batch's first row
    amounts: np.ndarray  # [amount columns, rows]


@dataclasses.dataclass
class Period:
    """One period's spill file, and the terms that its rows gave each advertiser."""

    path: Path
    origins: list[tuple[str, int]] = dataclasses.field(default_factory=list)  # of each piece
    terms: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    starts: list[int] = dataclasses.field(default_factory=list)  # of each piece in the file
    rows: int = 0

    def term(self, column: str, advertisers: int) -> np.ndarray:
        """By advertiser code, with room for at least `advertisers`; NaN where no row gave it."""
        known = self.terms.get(column, np.empty(0))
        if len(known) < advertisers:
            room = max(advertisers - len(known), len(known) // 4)
            known = self.terms[column] = np.append(known, np.full(room, np.nan))
        return known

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


class Gathered:
    """All the tables of a log, read into `scratch`."""

    def __init__(self, tables: list[Source], options: Options, scratch: Path) -> None:
        self.scratch = scratch
        self.period_labels = Labels("periods", schema.MAX_PERIODS)
        self.ticks = Labels("ticks", schema.MAX_TICKS)
        self.advertisers = Labels("advertisers", traffic.MAX_ADVERTISERS)
        self.categories = Labels("categories", schema.MAX_CATEGORIES)
        self.text_ids = Labels("impression IDs that are text", 50_000_000)
        self.periods: dict[int, Period] = {}
        self.columns: set[str] = set()
        self.empty_bids = 0
        is_utf8: dict[str, bool] = {}
        for table in tables:
            reader = parquet if sources.is_parquet(table) else delimited
            rows = sum(
                self._add(Cells(b, options, is_utf8)) for b in ahead(reader.batches(table, options))
            )
            if not rows:
                raise InputError(f"{table.name} has a header but no rows")
        if self.empty_bids:
            _log.warning("%d empty bids are read as no bid", self.empty_bids)

    @property
    def amounts(self) -> list[str]:
        return [column for column in AMOUNTS if column in self.columns]

    def _check_size(self, source: str) -> None:
        advertisers = len(self.advertisers.codes)
        for others, limit in (
            (self.ticks, traffic.MAX_ADVERTISER_TICKS),
            (self.period_labels, schema.MAX_ADVERTISER_PERIODS),
        ):
            if advertisers * len(others.codes) > limit:
                raise InputError(
                    f"{source}: {advertisers:,} advertisers × {len(others.codes):,} {others.what} "
                    f"is over the limit of {limit:,}; use fewer {others.what}"
                )

    def _impression_ids(self, cells: Cells) -> np.ndarray:
        if (whole := cells.whole_numbers(schema.IMPRESSION, TEXT_IDS)) is not None:
            return whole
        distinct, indices = cells.labels(schema.IMPRESSION)
        ids = np.array([int(x) if re.fullmatch("[0-9]{1,15}", x) else TEXT_IDS for x in distinct])
        texts = np.flatnonzero(ids >= TEXT_IDS)
        ids[texts] = TEXT_IDS + self.text_ids.encode(
            [distinct[i] for i in texts], cells.batch.source
        )
        return ids[indices]

    def _periods(self, cells: Cells) -> np.ndarray:
        if schema.PERIOD in cells.columns:
            return self.period_labels.of_column(cells, schema.PERIOD)
        # The file is then one period, named after it: `period-7.csv` is period 7.
        source = cells.batch.source
        stem = re.split(r"[/\\:]", source)[-1].split(".")[0]
        label = re.sub(r"(?i)^(period|day)[-_ ]?(?=[0-9]+$)", "", stem)
        return self.period_labels.encode([label], source).repeat(len(cells.kept))

    def _add(self, cells: Cells) -> int:
        if not len(cells.kept):
            return 0
        source, columns = cells.batch.source, set(cells.columns) - {schema.PERIOD}
        self.columns = self.columns or columns
        if odd := self.columns ^ columns:
            raise InputError(
                f"{source} and the files before it differ in having a {odd.pop()} column"
            )

        advertiser = self.advertisers.of_column(cells, schema.ADVERTISER)
        keys = self.ticks.of_column(cells, schema.TICK) << TICK_SHIFT | self._impression_ids(cells)
        amounts = np.empty((len(self.amounts), len(keys)), np.float32)
        for row, column in zip(amounts, self.amounts, strict=True):
            row[:] = cells.numbers(
                column, 1 if column == schema.P_VALUE else _LARGEST, column == schema.BID
            )
        self.empty_bids += int(np.isnan(amounts).sum())
        terms = {column: cells.numbers(column, _LARGEST) for column in _TERMS[:2]}
        if schema.CATEGORY in columns:
            terms[schema.CATEGORY] = self.categories.of_column(cells, schema.CATEGORY)

        periods = self._periods(cells)
        self._check_size(source)
        present = np.flatnonzero(np.bincount(periods)).tolist()
        for code in present:
            rows = slice(None) if len(present) == 1 else np.flatnonzero(periods == code)
            period = self.periods.setdefault(code, Period(self.scratch / f"{code}.rows"))
            for column, values in terms.items():
                known = period.term(column, len(self.advertisers.codes))
                _agree(cells, column, known, advertiser, values, rows)
            distinct = pa.array(keys[rows]).dictionary_encode()
            who, offset = (x.astype(np.int32) for x in (advertiser[rows], cells.kept[rows]))
            piece = Piece(
                np.asarray(distinct.dictionary),
                np.asarray(distinct.indices),
                who,
                offset,
                amounts[:, rows],
            )
            period.append(piece, source, cells.batch.first_row)
        return len(keys)


def _agree(
    cells: Cells,
    column: str,
    known: np.ndarray,
    advertiser: np.ndarray,
    values: np.ndarray,
    rows: slice | np.ndarray,
) -> None:
    """Notes each advertiser's first value of a column, and refuses a later one that differs."""
    who, given = advertiser[rows], values[rows]
    if np.array_equal(earlier := known[who], given):
        return
    if (new := np.isnan(earlier)).any():
        known[who[new][::-1]] = given[new][::-1]
    differs = np.zeros(len(values), bool)
    differs[rows] = np.abs(known[who] - given) > 1e-6 * given
    cells.refuse(differs, column, "differs from this advertiser's earlier rows in the same period")
