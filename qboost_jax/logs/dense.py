"""A period stored as one float32 `[impressions, advertisers]` `.npy` file for each column.

NaN marks a missing row or bid.
"""

import contextlib
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.order import TERMS, Entries, OrderedPeriod
from qboost_jax.market import traffic
from qboost_jax.market.traffic import RuleColumns, Tick

_SLICE_ENTRIES = 2**25  # Are laid out at a time. A shuffled log is read once for each slice.
_SUMMED_ENTRIES = 2**16


def _scatter(parts: Iterable[Entries], dense: np.ndarray) -> int:
    """Returns how many rows there were."""
    rows = 0
    for impressions, advertisers, amounts in parts:
        places = impressions.astype(np.intp) * dense.shape[2] + advertisers
        for array, column in zip(dense, amounts, strict=True):
            array.reshape(-1)[places] = column
        rows += len(places)
    return rows


def _laid_out(period: OrderedPeriod, start: int, stop: int) -> np.ndarray:
    """`[columns, impressions, advertisers]`."""
    dense = np.full((len(period.columns), stop - start, period.advertisers), np.nan, np.float32)
    if _scatter(period.parts(start, stop), dense) != np.count_nonzero(dense[0] >= 0):
        step = -(-(stop - start) // 4)  # Sorting takes several times the room of its rows.
        for first in range(start, stop, step):
            last = min(first + step, stop)
            kept = period.highest(period.entries(first, last), first)
            _scatter([kept._replace(impressions=kept.impressions + (first - start))], dense)
    return dense


def _added(sums: np.ndarray, p_values: np.ndarray) -> np.ndarray:
    """Impression by impression, so that the sums do not depend on the slices."""
    step = max(_SUMMED_ENTRIES // len(sums), 1)
    for start in range(0, len(p_values), step):
        sums = np.vstack([sums, np.fmax(p_values[start : start + step], 0)]).sum(axis=0)
    return sums


def write(period: OrderedPeriod, stem: Path) -> dict:
    """Returns the period's entry in the index."""
    shape = (period.impressions, period.advertisers)
    if not traffic.fits_dense(*shape):
        raise InputError(f"{period.where}: {traffic.too_wide(*shape)}; use --layout=candidates")
    sums, checksums = np.zeros(period.advertisers), dict.fromkeys(period.columns, 0)
    step = max(_SLICE_ENTRIES // period.advertisers, 1)
    with contextlib.ExitStack() as stack:
        outputs = {c: stack.enter_context(open(f"{stem}-{c}.npy", "wb")) for c in period.columns}
        for output in outputs.values():
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(output, header)
        for start in range(0, period.impressions, step):
            dense = _laid_out(period, start, min(start + step, period.impressions))
            sums = _added(sums, dense[0])
            for (column, output), array in zip(outputs.items(), dense, strict=True):
                output.write(array.data)
                checksums[column] = zlib.crc32(array.data, checksums[column])
    return {
        "name": period.name,
        "counts": period.counts.tolist(),
        **{key: values.tolist() for key, values in zip(TERMS, period.terms(sums), strict=True)},
        "checksums": checksums,
    }


def checked_array(path: Path, shape: tuple[int, int], checksum: int) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged; convert the log again") from error
    if array.shape != shape or zlib.crc32(array) != checksum:
        raise InputError(f"{path} is damaged; convert the log again")
    return np.asarray(array)


def read_ticks(stem: Path, entry: dict, keep_alive: object) -> Iterator[Tick]:
    """`keep_alive` is whatever owns the files."""
    ends = np.cumsum(entry["counts"])
    shape = (ends[-1], len(entry["budgets"]))
    arrays = {
        column: checked_array(Path(f"{stem}-{column}.npy"), shape, checksum)
        for column, checksum in entry["checksums"].items()
    }
    for end, count in zip(ends, entry["counts"], strict=True):
        rows = {column: array[end - count : end] for column, array in arrays.items()}
        tick = Tick(rows[schema.P_VALUE], *map(rows.get, schema.AMOUNTS[1:]))
        yield tick.under(RuleColumns._make(map(rows.get, schema.RULES)))
