"""Opens logs as `Day`s."""

import dataclasses
import functools
import hashlib
import json
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from qboost_jax import files
from qboost_jax.errors import InputError
from qboost_jax.logs import compact, schema, sources
from qboost_jax.logs.cells import canonical
from qboost_jax.logs.gather import AMOUNTS
from qboost_jax.logs.schema import Options
from qboost_jax.market.traffic import Advertisers, Day, Tick


@dataclasses.dataclass(frozen=True)
class Log:
    """A log's periods, in order. All of them share one list of advertisers and of ticks."""

    days: dict[str, Day]
    has_bids: bool
    digest: str  # of the content, whatever form it was saved in

    def period(self, name: str) -> Day:
        if (day := self.days.get(canonical(name))) is None:
            raise InputError(
                f"the log has no period {name}; it has {', '.join(list(self.days)[:30])}"
            )
        return day


def _array(path: Path, shape: tuple[int, int], checksum: int) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged; convert the log again") from error
    if array.shape != shape or zlib.crc32(array) != checksum:
        raise InputError(f"{path} is damaged; convert the log again")
    return np.asarray(array)


def _ticks(folder: Path, position: int, period: dict, keep_alive: object) -> Iterator[Tick]:
    ends, checksums = np.cumsum(period["counts"]), period["checksums"]
    shape = (ends[-1], len(period["budgets"]))
    arrays = {
        c: _array(compact.array_path(folder, position, c), shape, x) for c, x in checksums.items()
    }
    for end, count in zip(ends, period["counts"], strict=True):
        rows = {column: array[end - count : end] for column, array in arrays.items()}
        yield Tick(rows[schema.P_VALUE], *(rows.get(column) for column in AMOUNTS[1:]))


def _open(folder: Path, budget_scale: float, keep_alive: object) -> Log:
    index = files.read_json(folder / compact.INDEX, "advertisers", "periods")
    days = {}
    try:
        for position, period in enumerate(index["periods"]):
            budgets, cpas, categories = (
                np.array(period[k]) for k in ("budgets", "cpas", "categories")
            )
            days[period["name"]] = Day(
                name=period["name"],
                advertisers=Advertisers(
                    tuple(index["advertisers"]), budgets * budget_scale, cpas, categories
                ),
                counts=np.array(period["counts"]),
                mean_p_values=np.array(period["mean_p_values"]),
                size=budget_scale,
                ticks=functools.partial(_ticks, folder, position, period, keep_alive),
            )
        has_bids = schema.BID in index["periods"][0]["checksums"]
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / compact.INDEX} is damaged; convert the log again") from error
    return Log(
        days, has_bids, hashlib.sha256(json.dumps(index["periods"]).encode()).hexdigest()[:16]
    )


def read_log(
    patterns: files.PathLike | Sequence[files.PathLike],
    budget_scale: float = 1.0,
    options: Options | None = None,
) -> Log:
    """Reads files, folders and globs, or one folder written by `convert`.

    `budget_scale` multiplies the budgets, for a log that holds that share of the traffic.
    """
    if not 0 < budget_scale < np.inf:
        raise InputError(f"budget_scale must be a positive number, got {budget_scale}")
    listed = (
        [patterns] if isinstance(patterns, str) or not isinstance(patterns, Sequence) else patterns
    )
    paths = [path for pattern in listed for path in sources.expand(str(pattern))]
    if converted := [path for path in paths if (path / compact.INDEX).is_file()]:
        if len(paths) > 1:
            raise InputError(
                f"{converted[0]} is a converted log; give it alone, or convert all together"
            )
        return _open(converted[0], budget_scale, None)
    scratch = tempfile.TemporaryDirectory(prefix="qboost-log-")  # Lasts as long as the days do.
    try:
        compact.convert(paths, Path(scratch.name, "log"), options)
    except BaseException:
        scratch.cleanup()
        raise
    return _open(Path(scratch.name, "log"), budget_scale, scratch)
