"""Opens logs as `Day`s."""

import dataclasses
import functools
import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from qboost_jax import files
from qboost_jax.errors import InputError
from qboost_jax.logs import compact, dense, lists, schema, sources
from qboost_jax.logs.cells import canonical
from qboost_jax.logs.order import TERMS
from qboost_jax.logs.schema import Options
from qboost_jax.market.traffic import Advertisers, Candidates, Day, Tick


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


def _day(
    index: dict, position: int, names: tuple[str, ...], folder: Path, scale: float, keep: object
) -> Day:
    period, stem = index["periods"][position], folder / str(position)
    ticks: Callable[[], Iterator[Tick]]
    if index.get("layout") == "candidates":
        budgets, cpas, categories, mean_p_values = lists.read_terms(stem, period, len(names))
        requests = functools.partial(lists.read_requests, stem, period, keep)
        ticks = Candidates(requests, sum(period["counts"]), len(names), np.array(index["lengths"]))
    else:
        budgets, cpas, categories, mean_p_values = (np.array(period[key]) for key in TERMS)
        ticks = functools.partial(dense.read_ticks, stem, period, keep)
    who = Advertisers(names, budgets * scale, cpas, categories.astype(int))
    return Day(period["name"], who, np.array(period["counts"]), mean_p_values, scale, ticks)


def _open(folder: Path, budget_scale: float, keep_alive: object) -> Log:
    index = files.read_json(folder / compact.INDEX, "advertisers", "periods")
    try:
        names, periods = tuple(index["advertisers"]), index["periods"]
        days = [
            _day(index, k, names, folder, budget_scale, keep_alive) for k in range(len(periods))
        ]
        has_bids = schema.BID in periods[0]["checksums"]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / compact.INDEX} is damaged; convert the log again") from error
    digest = hashlib.sha256(json.dumps(periods).encode()).hexdigest()[:16]
    return Log({day.name: day for day in days}, has_bids, digest)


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
        log = _open(converted[0], budget_scale, None)
        stored = "candidates" if next(iter(log.days.values())).candidates else "dense"
        if options is not None and options.layout not in ("auto", "dense_if_fits", stored):
            raise InputError(
                f"{converted[0]} was converted to the {stored} layout; "
                "convert the log again for another"
            )
        return log
    scratch = tempfile.TemporaryDirectory(prefix="qboost-log-")  # Lasts as long as the days do.
    try:
        compact.convert(paths, Path(scratch.name, "log"), options)
    except BaseException:
        scratch.cleanup()
        raise
    return _open(Path(scratch.name, "log"), budget_scale, scratch)
