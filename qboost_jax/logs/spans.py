"""Joins a log's days into the periods that its budgets span."""

import contextlib
import datetime as dt
from collections.abc import Sequence

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.market.traffic import Advertisers, Day


def _day_numbers(names: Sequence[str]) -> list[int]:
    """By the calendar or by their numbers, so that a missing day moves no other; else in turn."""
    for number in (lambda name: dt.date.fromisoformat(name).toordinal(), int):
        with contextlib.suppress(ValueError):
            if (np.diff(numbers := list(map(number, names))) > 0).all():
                return numbers
    return list(range(len(names)))


def grouped(days: Sequence[Day], length: int) -> list[list[Day | None]]:
    """Runs of `length` days from the log's first on, with None for a day that it lacks."""
    numbers = _day_numbers([day.name for day in days])
    spans: dict[int, list[Day | None]] = {}
    for number, day in zip(numbers, days, strict=True):
        span, place = divmod(number - numbers[0], length)
        spans.setdefault(span, [None] * length)[place] = day
    return list(spans.values())


def terms_over(days: Sequence[Day], changed_terms: str) -> Advertisers:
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
