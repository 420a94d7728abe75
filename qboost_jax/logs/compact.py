"""The compact form of a log: `log.json`, and dense float32 `.npy` arrays for each period.

Every log is read by converting it to this form, in a temporary folder unless the user keeps it.
"""

import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qboost_jax import files
from qboost_jax.errors import InputError
from qboost_jax.logs import schema, sources
from qboost_jax.logs.gather import TEXT_IDS, TICK_SHIFT, Gathered, Period
from qboost_jax.logs.schema import Options

INDEX = "log.json"


def array_path(folder: Path, position: int, column: str) -> Path:
    """Of the `position`th period's `[impressions, advertisers]` array; NaN marks no row or bid."""
    return folder / f"{position}-{column}.npy"


def _snapped(values: np.ndarray) -> list[float]:
    """Reads 69.99999 as 70: undoes float32 noise around a number of six digits."""
    short = np.array([float(f"{value:.6g}") for value in values])
    return np.nan_to_num(np.where(np.abs(short - values) <= 3e-7 * values, short, values)).tolist()


class _Order:
    """The order of ticks, advertisers and impressions, whatever order the rows came in."""

    def __init__(self, log: Gathered) -> None:
        self.ticks, self.tick_places = log.ticks.ordered()
        self.advertisers, self.advertiser_places = log.advertisers.ordered()
        self.text_places = log.text_ids.ordered()[1]

    def sortable(self, keys: np.ndarray) -> np.ndarray:
        ids = keys & (2**TICK_SHIFT - 1)
        text = ids >= TEXT_IDS
        ids[text] = TEXT_IDS + self.text_places[ids[text] - TEXT_IDS]
        return self.tick_places[keys >> TICK_SHIFT] << TICK_SHIFT | ids

    def entries(self, period: Period, impressions: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Each piece, with its rows' flat positions in the period's arrays."""
        for piece in period.pieces():
            row = np.searchsorted(impressions, self.sortable(piece.keys))[piece.impression]
            yield row * len(self.advertisers) + self.advertiser_places[piece.advertiser], piece


def _duplicate(period: Period, order: _Order, impressions: np.ndarray) -> InputError:
    """Finds the first row that repeats another, and that other."""
    taken = np.zeros(len(impressions) * len(order.advertisers), bool)
    for entries, _ in order.entries(period, impressions):
        repeats = np.ones(len(entries), bool)
        repeats[np.unique(entries, return_index=True)[1]] = False
        if (repeats := repeats | taken[entries]).any():
            entry = entries[repeats.argmax()]
            break
        taken[entries] = True
    first, second, *_ = (
        f"{source}, row {start + offset}"
        for (source, start), (entries, piece) in zip(
            period.origins, order.entries(period, impressions), strict=True
        )
        for offset in piece.offset[entries == entry]
    )
    advertiser = order.advertisers[entry % len(order.advertisers)]
    return InputError(
        f"{second}: duplicate of {first}; both give advertiser {advertiser!r} the same "
        f"{schema.PERIOD}, {schema.TICK} and {schema.IMPRESSION}"
    )


def _write_period(log: Gathered, order: _Order, name: str, folder: Path, position: int) -> dict:
    period = log.periods[log.period_labels.codes[name]]
    impressions = np.unique(
        order.sortable(np.concatenate([piece.keys for piece in period.pieces()]))
    )
    counts = np.bincount(impressions >> TICK_SHIFT, minlength=len(order.ticks))
    shape = (len(impressions), len(order.advertisers))
    where = f"{period.origins[0][0]}, period {name}"
    if counts.max() > schema.MAX_TICK_IMPRESSIONS:
        raise InputError(
            f"{where}: a tick is over the limit of {schema.MAX_TICK_IMPRESSIONS:,} impressions"
        )
    if shape[0] * shape[1] > schema.MAX_PERIOD_ENTRIES:
        raise InputError(
            f"{where}: {shape[0]:,} impressions × {shape[1]:,} advertisers is over the limit of "
            f"{schema.MAX_PERIOD_ENTRIES:,}"
        )

    dense = np.full((len(log.amounts), *shape), np.nan, np.float32)
    for entries, piece in order.entries(period, impressions):
        for array, amounts in zip(dense, piece.amounts, strict=True):
            array.reshape(-1)[entries] = amounts
    present = ~np.isnan(dense[0])
    if present.sum() != period.rows:
        raise _duplicate(period, order, impressions)
    period.path.unlink()
    for column, array in zip(log.amounts, dense, strict=True):
        np.save(array_path(folder, position, column), array)

    codes = np.argsort(order.advertiser_places)
    category_places = np.append(log.categories.ordered()[1], 0)
    categories = np.nan_to_num(period.terms[schema.CATEGORY][codes], nan=-1).astype(int)
    sums = dense[0].sum(axis=0, dtype=np.float64, where=present)
    return {
        "name": name,
        "counts": counts.tolist(),
        "budgets": _snapped(period.terms[schema.BUDGET][codes]),
        "cpas": _snapped(period.terms[schema.CPA][codes]),
        "categories": category_places[categories].tolist(),
        "mean_p_values": (sums * shape[1] / period.rows).tolist(),
        "checksums": {
            c: zlib.crc32(array.data) for c, array in zip(log.amounts, dense, strict=True)
        },
    }


def convert(
    patterns: Sequence[files.PathLike], folder: files.PathLike, options: Options | None = None
) -> None:
    """Reads the logs that `patterns` name, one period in memory at a time, into a new `folder`."""
    target = files.new_folder(folder, "converted log")
    paths = [path for pattern in patterns for path in sources.expand(str(pattern))]
    tables = [table for path in paths for table in sources.tables_in(path)]
    with files.atomic(target) as draft:
        draft.mkdir()
        with tempfile.TemporaryDirectory(dir=draft) as scratch:
            log = Gathered(tables, options or Options(), Path(scratch))
            order, names = _Order(log), log.period_labels.ordered()[0]
            periods = [_write_period(log, order, name, draft, i) for i, name in enumerate(names)]
        index = {"advertisers": order.advertisers, "ticks": order.ticks, "periods": periods}
        files.write_json(draft / INDEX, index)
