"""Joins a log's days into the periods that its budgets span."""

import contextlib
import dataclasses
import datetime as dt
import functools
from collections.abc import Sequence

import jax
import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.log import Log, Winners, in_turn
from qboost_jax.logs.notes import few
from qboost_jax.market.periods import joined
from qboost_jax.market.traffic import Advertisers, Day
from qboost_jax.support import files


def _day_numbers(names: Sequence[str]) -> list[int]:
    """By the calendar or by their numbers, so that a missing day moves no other; else in turn."""
    for number in (lambda name: dt.date.fromisoformat(name).toordinal(), int):
        with contextlib.suppress(ValueError):
            if (np.diff(numbers := list(map(number, names))) > 0).all():
                return numbers
    return list(range(len(names)))


def _grouped(days: Sequence[Day], length: int) -> list[list[Day | None]]:
    """Runs of `length` days from the log's first on, with None for a day that it lacks."""
    numbers = _day_numbers([day.name for day in days])
    spans: dict[int, list[Day | None]] = {}
    for number, day in zip(numbers, days, strict=True):
        span, place = divmod(number - numbers[0], length)
        spans.setdefault(span, [None] * length)[place] = day
    return list(spans.values())


def _terms_over(days: Sequence[Day], changed_terms: str) -> Advertisers:
    """Each campaign's one budget, CPA and category. It has zeros on a day without its rows."""
    who = [day.advertisers for day in days]
    listed = np.array([(each.budgets > 0) | (each.cpas > 0) for each in who])

    def settled(column: str, by_day: list[np.ndarray]) -> np.ndarray:
        highest = np.max(by_day, axis=0)
        lowest = np.where(listed, by_day, highest).min(axis=0)
        differs = ~np.isclose(lowest, highest, rtol=1e-6, atol=0)
        if changed_terms == "refuse" and differs.any():
            i = differs.argmax()
            raise InputError(
                f"campaign {who[0].names[i]!r} has a {column} of {lowest[i]:.12g} and of "
                f"{highest[i]:.12g} in the period from {days[0].name}. With --period_days, each "
                "day gives the whole period's; if it was changed, give --changed_terms=highest "
                "(or lowest)"
            )
        return lowest if changed_terms == "lowest" else highest

    return who[0]._replace(
        budgets=settled(schema.BUDGET, [each.budgets for each in who]),
        cpas=settled(schema.CPA, [each.cpas for each in who]),
        categories=np.max([each.categories for each in who], axis=0),
    )


def _sales_over(log: Log, days: Sequence[Day]) -> Winners:
    starts = np.cumsum([0, *(day.counts.sum() for day in days)])
    sold = (log.sales[day.name]() for day in days)
    moved = (x._replace(impressions=x.impressions + k) for x, k in zip(sold, starts, strict=False))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *moved)


def spanning(log: Log, length: int, changed_terms: str) -> Log:
    """The log in periods of `length` days, each named after its first."""
    if length in (1, log.period_days):
        return log
    if log.period_days > 1:
        raise InputError(f"the log was read with period_days={log.period_days}, not {length}")
    periods, sales, short = [], {}, []
    for span in _grouped(list(log.days.values()), length):
        days = [day for day in span if day is not None]
        name = days[0].name
        periods.append(joined(name, span, _terms_over(days, changed_terms)))
        sales[name] = functools.partial(_sales_over, log, days)
        short += [name] * (len(days) < length)
    notes = [f"one budget spans {length} days, counted from {periods[0].name}"]
    if short:
        notes.append(f"the log holds only part of the period from {few(short)}, with whole budgets")
    terms = [(period.advertisers.budgets, period.advertisers.cpas) for period in periods]
    return dataclasses.replace(
        log,
        days=in_turn(periods, log.has_bids),
        digest=files.digest([np.bytes_(log.digest), np.int64(length), terms]),
        assumptions=(*log.assumptions, *notes),
        sales=sales if log.sales else {},
        hours=tuple(24 * day + hour for day in range(length) for hour in log.hours),
        period_days=length,
    )
