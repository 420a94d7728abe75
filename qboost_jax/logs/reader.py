"""Opens logs as `Day`s."""

import dataclasses
import functools
import hashlib
import json
import logging
import tempfile
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import compact, dense, lists, schema, sources
from qboost_jax.logs.log import Log as Log
from qboost_jax.logs.log import Winners, in_turn
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.order import TERMS, UNLIMITED
from qboost_jax.logs.schema import Options
from qboost_jax.logs.spans import spanning
from qboost_jax.market.traffic import Advertisers, Candidates, Day, Outline, Tick
from qboost_jax.support import files

_log = logging.getLogger(__name__)

_CONVERTED_EARLIER = (
    "was converted by a release that took spent advertisers' zeros for bids, and could misorder or "
    "merge days; if the original has those, convert it again"
)


def _day(
    index: dict, position: int, names: tuple[str, ...], folder: Path, scale: float, keep: object
) -> Day:
    period, stem = index["periods"][position], folder / str(position)
    ticks: Callable[[], Iterator[Tick]]
    if index.get("layout") == "candidates":
        budgets, cpas, categories, mean_p_values = lists.read_terms(stem, period, len(names))
        requests = functools.partial(lists.read_requests, stem, period, keep)
        most_ads = max(each.get("most_ads", 1) for each in index["periods"])
        lengths = np.array(index["lengths"])
        ticks = Candidates(requests, sum(period["counts"]), len(names), lengths, most_ads)
    else:
        budgets, cpas, categories, mean_p_values = (np.array(period[key]) for key in TERMS)
        ticks = functools.partial(dense.read_ticks, stem, period, keep)
    budgets = np.where(budgets < UNLIMITED, budgets * scale, np.inf)
    who = Advertisers(names, budgets, cpas, categories.astype(int))
    day = Day(period["name"], who, np.array(period["counts"]), mean_p_values, scale, ticks)
    return dataclasses.replace(day, outline=Outline(**index.get("outline", {})))


def _digest(periods: list[dict], without: Container[str] = ()) -> str:
    def kept(checksums: dict) -> dict:
        return {column: x for column, x in checksums.items() if column not in without}

    telling = [period | {"checksums": kept(period["checksums"])} for period in periods]
    return hashlib.sha256(json.dumps(telling).encode()).hexdigest()[:16]


def _hours(index: dict) -> tuple[int, ...]:
    if minutes := index.get("tick_minutes"):
        return tuple(int(tick) * minutes // 60 for tick in index["ticks"])
    count = len(index["periods"][0]["counts"])
    return tuple(24 * tick // count for tick in range(count))


def _sales(path: Path, keep_alive: object) -> Winners:
    try:
        impressions, advertisers, *rest = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged; convert the log again") from error
    return Winners(impressions.astype(int), advertisers.astype(int), *rest)


def _span(stored: dict, options: Options) -> tuple[int, str]:
    """What is given now wins over what `convert` was given."""
    length, rule = options.period_days, options.changed_terms
    return (
        stored.get("period_days", length) if length == 1 else length,
        stored.get("changed_terms", rule) if rule == "refuse" else rule,
    )


def _open(folder: Path, budget_scale: float, options: Options, keep_alive: object) -> Log:
    index = files.read_json(folder / compact.INDEX, "advertisers", "periods")
    try:
        names, periods = tuple(index["advertisers"]), index["periods"]
        days = [
            _day(index, k, names, folder, budget_scale, keep_alive) for k in range(len(periods))
        ]
        has_bids = schema.BID in periods[0]["checksums"]
        sold = {day.name: compact.sales_file(folder / str(k)) for k, day in enumerate(days)}
        has_sales = any(path.exists() for path in sold.values())
        log = Log(
            in_turn(days, has_bids),
            has_bids,
            _digest(periods),
            tuple(index.get("assumptions", [f"{folder} {_CONVERTED_EARLIER}"])),
            dict(index.get("columns", {})),
            tuple(index.get("unread", ())),
            {n: functools.partial(_sales, p, keep_alive) for n, p in sold.items() if has_sales},
            has_quality=schema.QUALITY in periods[0]["checksums"],
            hours=_hours(index),
            digest_without_rules=_digest(periods, schema.RULES),
        )
        return spanning(log, *_span(index.get("spans", {}), options))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / compact.INDEX} is damaged; convert the log again") from error


def _open_converted(folder: Path, budget_scale: float, options: Options) -> Log:
    log = dataclasses.replace(_open(folder, budget_scale, options, None), is_converted=True)
    first = next(iter(log.days.values()))
    stored = "candidates" if first.candidates else "dense"
    if options.layout not in ("auto", "dense_if_fits", stored) and schema.AD not in log.columns:
        raise InputError(
            f"{folder} was converted to the {stored} layout; convert the log again for another"
        )
    heeded = ["layout", "outcomes", "spent_bids", "period_days"]
    heeded += ["changed_terms"] * (log.period_days > 1)
    plain = Options(**{name: getattr(options, name) for name in heeded})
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
        return _open(Path(scratch.name, "log"), budget_scale, options, scratch)
    except BaseException:
        scratch.cleanup()
        raise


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
