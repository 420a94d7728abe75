"""A period stored as one float32 `[impressions, advertisers]` `.npy` file for each column.

NaN marks a missing row or bid.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.gather import AMOUNTS
from qboost_jax.logs.order import TERMS, OrderedPeriod
from qboost_jax.market import traffic
from qboost_jax.market.traffic import Tick


def _first_repeat(period: OrderedPeriod) -> tuple[int, int]:
    """The impression and advertiser of the first row that repeats another."""
    taken = np.zeros(period.impressions * period.advertisers, bool)
    for impressions, advertisers, _ in period.rows():
        entries = impressions * period.advertisers + advertisers
        repeats = np.ones(len(entries), bool)
        repeats[np.unique(entries, return_index=True)[1]] = False
        if (repeats := repeats | taken[entries]).any():
            break
        taken[entries] = True
    return impressions[repeats.argmax()], advertisers[repeats.argmax()]


def write(period: OrderedPeriod, stem: Path) -> dict:
    """Returns the period's entry in the index."""
    shape = (period.impressions, period.advertisers)
    if not traffic.fits_dense(*shape):
        raise InputError(f"{period.where}: {traffic.too_wide(*shape)}; use --layout=candidates")
    dense = np.full((len(period.columns), *shape), np.nan, np.float32)
    for impressions, advertisers, piece in period.rows():
        entries = impressions * period.advertisers + advertisers
        for array, amounts in zip(dense, piece.amounts, strict=True):
            array.reshape(-1)[entries] = amounts
    present = ~np.isnan(dense[0])
    if present.sum() != period.spilled.rows:
        raise period.duplicate(*_first_repeat(period))
    period.spilled.path.unlink()
    arrays = dict(zip(period.columns, dense, strict=True))
    for column, array in arrays.items():
        np.save(f"{stem}-{column}.npy", array)
    terms = period.terms(dense[0].sum(axis=0, dtype=np.float64, where=present))
    return {
        "name": period.name,
        "counts": period.counts.tolist(),
        **{key: values.tolist() for key, values in zip(TERMS, terms, strict=True)},
        "checksums": {column: zlib.crc32(array.data) for column, array in arrays.items()},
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
        yield Tick(rows[schema.P_VALUE], *(rows.get(column) for column in AMOUNTS[1:]))
