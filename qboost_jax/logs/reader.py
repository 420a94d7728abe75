"""Opens logs as `Day`s."""

import dataclasses
import functools
import hashlib
import itertools
import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import compact, dense, lists, schema, sources
from qboost_jax.logs.ids import canonical
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.order import TERMS, UNLIMITED
from qboost_jax.logs.schema import Options
from qboost_jax.market.traffic import Advertisers, Candidates, Day, Tick, bid_levels
from qboost_jax.support import files

_log = logging.getLogger(__name__)

_CONVERTED_EARLIER = (
    "was converted by a release that took spent advertisers' zeros for bids, and could misorder or "
    "merge days; if the original has those, convert it again"
)


class Winners(NamedTuple):
    """What a log says was won in a period, each `[winners]`; NaN where it does not say."""

    impressions: np.ndarray  # in the order of clearing
    advertisers: np.ndarray
    slots: np.ndarray
    costs: np.ndarray
    exposed: np.ndarray


@dataclasses.dataclass(frozen=True)
class Log:
    """A log's periods, in order. All of them share one list of advertisers and of ticks.

    Attributes:
      digest: of the content, whatever form it was saved in.
      assumptions: what reading it took for granted, or found odd.
      columns: what each of ours was read from.
      unread: the log's other headings.
      sales: by period, if it was read with `outcomes` and has them.
      is_converted: it was opened from a folder that `convert` wrote.
    """

    days: dict[str, Day]
    has_bids: bool
    digest: str
    assumptions: tuple[str, ...] = ()
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    unread: tuple[str, ...] = ()
    sales: Mapping[str, Callable[[], Winners]] = dataclasses.field(default_factory=dict)
    is_converted: bool = False
    has_quality: bool = False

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
    budgets = np.where(budgets < UNLIMITED, budgets * scale, np.inf)
    who = Advertisers(names, budgets, cpas, categories.astype(int))
    day = Day(period["name"], who, np.array(period["counts"]), mean_p_values, scale, ticks)
    if schema.BID not in period["checksums"]:
        return day
    return dataclasses.replace(day, bid_levels=functools.cache(lambda: bid_levels(day)))


def _sales(path: Path, keep_alive: object) -> Winners:
    impressions, advertisers, *rest = np.load(path, allow_pickle=False)
    return Winners(impressions.astype(int), advertisers.astype(int), *rest)


def _open(folder: Path, budget_scale: float, keep_alive: object) -> Log:
    index = files.read_json(folder / compact.INDEX, "advertisers", "periods")
    try:
        names, periods = tuple(index["advertisers"]), index["periods"]
        days = [
            _day(index, k, names, folder, budget_scale, keep_alive) for k in range(len(periods))
        ]
        days[1:] = [
            dataclasses.replace(day, expected_p_value=before.mean_p_values.mean())
            for before, day in itertools.pairwise(days)
        ]
        sold = {day.name: compact.sales_file(folder / str(k)) for k, day in enumerate(days)}
        return Log(
            {day.name: day for day in days},
            schema.BID in periods[0]["checksums"],
            hashlib.sha256(json.dumps(periods).encode()).hexdigest()[:16],
            tuple(index.get("assumptions", [f"{folder} {_CONVERTED_EARLIER}"])),
            dict(index.get("columns", {})),
            tuple(index.get("unread", ())),
            {n: functools.partial(_sales, p, keep_alive) for n, p in sold.items() if p.exists()},
            has_quality=schema.QUALITY in periods[0]["checksums"],
        )
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / compact.INDEX} is damaged; convert the log again") from error


def _open_converted(folder: Path, budget_scale: float, options: Options) -> Log:
    log = dataclasses.replace(_open(folder, budget_scale, None), is_converted=True)
    stored = "candidates" if next(iter(log.days.values())).candidates else "dense"
    if options.layout not in ("auto", "dense_if_fits", stored):
        raise InputError(
            f"{folder} was converted to the {stored} layout; convert the log again for another"
        )
    plain = Options(layout=options.layout, outcomes=options.outcomes, spent_bids=options.spent_bids)
    if options.campaigns is not None or options != plain:
        ignored = (
            f"{folder} is already converted, so --columns, --campaigns, --timezone and the other "
            "flags for reading do nothing; convert the original again to change them"
        )
        return dataclasses.replace(log, assumptions=(*log.assumptions, ignored))
    return log


def open_log(patterns: object, budget_scale: float, options: Options) -> Log:
    """`read_log`, without its warnings."""
    if not 0 < budget_scale < np.inf:
        raise InputError(f"budget_scale must be a positive number, got {budget_scale}")
    given = sources.listed(patterns, Notes())
    if converted := [x for x in given if isinstance(x, Path) and (x / compact.INDEX).is_file()]:
        if len(given) > 1:
            raise InputError(
                f"{converted[0]} is a converted log; give it alone, or convert all together"
            )
        return _open_converted(converted[0], budget_scale, options)
    scratch = tempfile.TemporaryDirectory(prefix="qboost-log-")  # Lasts as long as the days do.
    try:
        compact.convert(patterns, Path(scratch.name, "log"), options)
    except BaseException:
        scratch.cleanup()
        raise
    return _open(Path(scratch.name, "log"), budget_scale, scratch)


def read_log(
    patterns: Any,  # noqa: ANN401 (Polars need not be installed)
    budget_scale: float = 1.0,
    options: Options | None = None,
    **settings: Any,  # noqa: ANN401
) -> Log:
    """Reads files, folders and globs, a pandas, Polars or Arrow table, or a converted log.

    Each of the log's `assumptions` is logged as a warning.

    Args:
      budget_scale: multiplies the budgets, for a log that holds that share of the traffic.
      settings: fields of `Options`, such as `columns={"pValue": "pctr*pcvr"}`, `campaigns=table`
        and `timezone="Europe/Berlin"`.
    """
    log = open_log(patterns, budget_scale, dataclasses.replace(options or Options(), **settings))
    for assumption in log.assumptions:
        _log.warning("%s", assumption)
    return log
