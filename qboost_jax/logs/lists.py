"""A period stored as candidate lists, end to end, and read back one tick at a time.

Each column is a `.bin` file of little-endian 32-bit numbers with a checksum for every tick:
`lengths` has one per impression, and the others one per row.
"""

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from qboost_jax.errors import InputError
from qboost_jax.logs.dense import checked_array
from qboost_jax.logs.order import TERMS, OrderedPeriod
from qboost_jax.logs.schema import AMOUNTS, RULES
from qboost_jax.market import traffic
from qboost_jax.market.traffic import Requests, RuleColumns

_LENGTHS, _ADVERTISERS = "lengths", "advertisers"
#: Rows are sorted in slices of at least this many. A shuffled log is read once for each slice.
_SLICE_ROWS, _MOST_SLICES = 2**22, 12


def _rows_of_each(period: OrderedPeriod) -> np.ndarray:
    lengths = np.zeros(period.impressions, np.int32)
    for piece in period.spilled.pieces():
        lengths[period.numbers(piece)] += np.bincount(piece.impression)
    if lengths.max() > traffic.MAX_CANDIDATES:
        raise InputError(
            f"{period.where}: an impression has {lengths.max():,} rows, over the limit of "
            f"{traffic.MAX_CANDIDATES:,} candidates"
        )
    return lengths


def _sorted_rows(period: OrderedPeriod, start: int, stop: int) -> list[np.ndarray]:
    """The lengths, advertisers and amounts of impressions `start` to `stop`, in order."""
    entries = period.entries(start, stop)
    # A sparse matrix's conversion is a counting sort. It adds up the rows that repeat.
    rows = np.arange(len(entries.impressions), dtype=np.int32)
    matrix = sparse.csr_array((rows, entries[:2]), (stop - start, period.advertisers))
    if matrix.nnz != len(rows):
        impressions, advertisers, amounts = period.highest(entries, start)
        return [np.bincount(impressions), advertisers, *amounts]
    return [np.diff(matrix.indptr), matrix.indices, *(x[matrix.data] for x in entries.amounts)]


def _most_ads(lengths: np.ndarray, advertisers: np.ndarray) -> int:
    opens = np.diff(advertisers, prepend=-1) != 0
    opens[lengths.cumsum()[:-1]] = True
    return int(np.diff(np.flatnonzero(opens), append=len(opens)).max())


def _kind(column: str) -> str:
    return "<i4" if column in (_LENGTHS, _ADVERTISERS) else "<f4"


def _by_tick(stem: Path, column: str, entry: dict) -> Iterator[np.ndarray]:
    path = Path(f"{stem}-{column}.bin")
    try:
        with path.open("rb") as file:
            for size in entry["counts" if column == _LENGTHS else "rows"]:
                yield np.fromfile(file, _kind(column), size)
    except OSError as error:
        raise InputError(f"{path} is missing or damaged; convert the log again") from error


def write(period: OrderedPeriod, stem: Path) -> tuple[dict, np.ndarray]:
    """Returns the period's entry in the index, and a histogram of its lists' lengths."""
    lengths = _rows_of_each(period)
    ends = np.append(0, np.cumsum(lengths, dtype=np.int64))
    step = max(_SLICE_ROWS, -(-ends[-1] // _MOST_SLICES))
    cuts = np.unique(np.append(ends.searchsorted(np.arange(0, ends[-1], step)), len(lengths)))
    del ends
    columns, sums = [_LENGTHS, _ADVERTISERS, *period.columns], np.zeros(period.advertisers)
    most_ads = 1
    with contextlib.ExitStack() as stack:
        outputs = [stack.enter_context(open(f"{stem}-{column}.bin", "wb")) for column in columns]
        for start, stop in itertools.pairwise(cuts):
            arrays = _sorted_rows(period, start, stop)
            lengths[start:stop] = arrays[0]
            if period.has_ads:
                most_ads = max(most_ads, _most_ads(*arrays[:2]))
            sums += np.bincount(arrays[1], arrays[2], period.advertisers)
            for output, column, array in zip(outputs, columns, arrays, strict=True):
                output.write(np.ascontiguousarray(array, _kind(column)).data)

    terms = np.array(period.terms(sums), np.float64)
    np.save(f"{stem}-terms.npy", terms)
    entry = {
        "name": period.name,
        "counts": period.counts.tolist(),
        "rows": [int(tick.sum()) for tick in np.split(lengths, period.counts.cumsum()[:-1])],
        "terms_checksum": zlib.crc32(terms.data),
        **({"most_ads": most_ads} if period.has_ads else {}),
    }
    checksums = {
        column: [zlib.crc32(tick.data) for tick in _by_tick(stem, column, entry)]
        for column in columns
    }
    return entry | {"checksums": checksums}, np.bincount(lengths)


def read_terms(stem: Path, entry: dict, advertisers: int) -> np.ndarray:
    """The `TERMS`, by advertiser."""
    shape = (len(TERMS), advertisers)
    return np.array(checked_array(Path(f"{stem}-terms.npy"), shape, entry["terms_checksum"]))


def read_requests(stem: Path, entry: dict, keep_alive: object) -> Iterator[Requests]:
    """`keep_alive` is whatever owns the files."""
    checksums = entry["checksums"]
    readers = {column: _by_tick(stem, column, entry) for column in checksums}
    for tick in range(len(entry["counts"])):
        found = {column: next(reader) for column, reader in readers.items()}
        for column, array in found.items():
            if [zlib.crc32(array.data)] != checksums[column][tick : tick + 1]:
                raise InputError(f"{stem}-{column}.bin is damaged; convert the log again")
        others = (found.get(column) for column in AMOUNTS[1:])
        lists = Requests(found[_LENGTHS], found[_ADVERTISERS], found[AMOUNTS[0]], *others)
        yield lists.under(RuleColumns._make(map(found.get, RULES)))
