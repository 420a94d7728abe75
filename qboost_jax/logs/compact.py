"""The compact form of a log: `log.json`, and files of numbers for each period, in one layout.

Every log is read by converting it to this form, in a temporary folder unless the user keeps it.
"""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import dense, headings, lists, schema, sources
from qboost_jax.logs.gather import Gathered
from qboost_jax.logs.notes import Notes, few
from qboost_jax.logs.order import Order, OrderedPeriod, Repeated
from qboost_jax.logs.schema import Options
from qboost_jax.market import traffic
from qboost_jax.support import files

INDEX = "log.json"
#: The second is for a log that earlier releases would play without its rules.
_FORMAT, _WITH_RULES = 2, 4
#: A row costs several times as much in a list, and a dense market this narrow is cheap anyway.
_SPARSE_SHARE, _FEW_ADVERTISERS = 0.25, 64
_PART_OF_A_DAY = 0.75  # Of the longest period's span.


def sales_file(stem: Path) -> Path:
    return Path(f"{stem}-sales.npy")


def _suits_lists(order: Order, if_sparse: bool) -> bool:
    advertisers = len(order.advertisers)
    rows = [period.rows for period in order.log.periods.values()]
    if advertisers > traffic.MAX_DENSE_ADVERTISERS:
        return True
    if advertisers <= _FEW_ADVERTISERS and traffic.fits_dense(max(rows), advertisers):
        return False
    impressions = [OrderedPeriod(order, name).impressions for name in order.periods]
    is_sparse = sum(rows) <= _SPARSE_SHARE * advertisers * sum(impressions)
    too_large = not traffic.fits_dense(max(impressions), advertisers)
    return too_large or (if_sparse and is_sparse and advertisers > _FEW_ADVERTISERS)


def _note_clock(order: Order, entries: Sequence[dict]) -> None:
    """A log that was cut by another zone's days begins or ends with part of a day."""
    options, ticks = order.log.options, np.array(order.ticks, int)
    order.log.notes.add(
        f"periods are days in {options.timezone}, in ticks of {options.tick_minutes} minutes"
    )
    spans = {x["name"]: np.ptp(ticks[np.flatnonzero(x["counts"])]) + 1 for x in entries}
    if short := [
        name for name, span in spans.items() if span < _PART_OF_A_DAY * max(spans.values())
    ]:
        order.log.notes.add(
            f"the log holds only part of {few(short)}, with a whole day's budgets; "
            "is --timezone right?"
        )


def _note_requests(log: Gathered, requests: int, dropped: int) -> None:
    """A wrong request column lumps auctions together, or leaves each bid on its own."""
    if dropped:
        log.notes.add(f"{dropped} rows are left out, as their advertiser has a higher bid there")
    is_in_doubt = dropped or headings.like(headings.PLACEMENT, log.checked.unread)
    if is_in_doubt and (better := log.checked.better_request):
        log.notes.add(f"some requests seem to be several auctions; to part them, give {better}")
    rows = sum(period.rows for period in log.periods.values())
    if rows == requests and len(log.codes.advertisers) > 1:
        log.notes.add(
            "no request has two bids; the log needs the losers too, and "
            f"{schema.IMPRESSION} must name the request, not the bid"
        )


def _write_periods(log: Gathered, folder: Path) -> dict:
    """Returns the index."""
    order, layout = Order(log), log.options.layout
    if schema.AD in log.checked.amounts:
        if layout == "dense":
            log.notes.add("a campaign may have several ads in a request, so they are held in lists")
        layout = "candidates"
    elif layout not in ("dense", "candidates"):
        layout = "candidates" if _suits_lists(order, layout == "auto") else "dense"
    entries, lengths, dropped = [], np.zeros(traffic.MAX_CANDIDATES + 1, int), 0
    for position, name in enumerate(order.periods):
        period, stem = OrderedPeriod(order, name), folder / str(position)
        period.check_slots()
        if layout == "dense":
            entries.append(dense.write(period, stem))
        else:
            entry, histogram = lists.write(period, stem)
            entries.append(entry)
            lengths[: len(histogram)] += histogram
        if log.checked.formulas.keys() & {schema.WON, schema.SLOT, schema.COST}:
            np.save(sales_file(stem), period.sales())
        period.spilled.path.unlink()
        dropped += period.dropped
    if schema.TIME in log.checked.formulas:
        _note_clock(order, entries)
    _note_requests(log, sum(sum(entry["counts"]) for entry in entries), dropped)
    options, is_timed = log.options, schema.TIME in log.checked.formulas
    spans = {"period_days": options.period_days, "changed_terms": options.changed_terms}
    has_rules = set(log.checked.amounts) & set(schema.RULES)
    return {
        **({"outline": log.checked.rules.outline._asdict()} if has_rules else {}),
        **({"spans": spans} if options.period_days > 1 else {}),
        **({"tick_minutes": options.tick_minutes} if is_timed else {}),
        "layout": layout,
        "columns": {name: formula.text for name, formula in log.checked.formulas.items()},
        "unread": log.checked.unread,
        "assumptions": list(log.notes),
        "advertisers": order.advertisers,
        "ticks": order.ticks,
        **({"lengths": np.trim_zeros(lengths, "b").tolist()} if layout == "candidates" else {}),
        "periods": entries,
    }


def _attempt(patterns: object, folder: Path, options: Options, can_repeat: bool) -> dict:
    """Reads the log again where it turns out to need its ads' IDs, or to have odd outcomes."""
    try:
        wanted = can_repeat if options.outcomes is None else options.outcomes
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            read = Gathered(patterns, dataclasses.replace(options, outcomes=wanted), Path(scratch))
            return _write_periods(read, folder)
    except Repeated as error:
        if not (error.ad_heading and can_repeat) or schema.AD in options.mapping:
            raise
        options = options.with_columns(**{schema.AD: error.ad_heading})
        note = f"a campaign's rows in one request are several ads, by {error.ad_heading}"
    except InputError as error:
        if options.outcomes is not None or not can_repeat:
            raise
        options = dataclasses.replace(options, outcomes=False)
        note = f"winners and costs are not read, so nothing is checked against them ({error})"
    for written in folder.iterdir():
        files.remove(written)
    index = _attempt(patterns, folder, options, can_repeat)
    return index | {"assumptions": [*index["assumptions"], schema.as_written(note)]}


def convert(patterns: object, folder: files.PathLike, options: Options | None = None) -> None:
    """Reads the logs that `patterns` name, or a table, into a new `folder`."""
    options = options or Options()
    given = [*sources.listed(patterns, Notes()), sources.Frame("", options.campaigns)]
    can_repeat = not any(isinstance(x, sources.Frame) and x.is_stream for x in given)
    with files.new_folder(folder, "converted log", INDEX) as draft:
        index = _attempt(patterns, draft, options, can_repeat)
        version = _WITH_RULES if index.keys() & {"outline", "spans"} else _FORMAT
        files.write_json(draft / INDEX, index, version)
