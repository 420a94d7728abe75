"""Each advertiser's budget, CPA and category in one period, as a table's rows give them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.rows import Origin

_RULES = "; if it was changed then, give --changed_terms=highest (or lowest) for the whole period"


def by_period(periods: np.ndarray) -> Iterator[tuple[int, slice | np.ndarray]]:
    """Each code that is there, with its rows."""
    if periods.min() == periods.max():
        yield int(periods[0]), slice(None)
        return
    order = np.argsort(periods.astype(np.int16), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        yield int(periods[rows[0]]), rows


class Changes(NamedTuple):
    """What to do with a budget or a CPA that changes within a period."""

    rule: str
    notes: Notes
    advice: str = ""  # In place of the rules, where the change is likely one between days.


class Terms:
    """By advertiser code; NaN where no row has given one."""

    def __init__(self) -> None:
        self._known: dict[str, np.ndarray] = {}

    def of(self, column: str, advertisers: int) -> np.ndarray:
        """With room for at least `advertisers`."""
        known = self._known.get(column, np.empty(0))
        if len(known) < advertisers:
            room = max(advertisers - len(known), len(known) // 4)
            known = self._known[column] = np.append(known, np.full(room, np.nan))
        return known

    def agree(
        self,
        origin: Origin,
        advertiser: np.ndarray,
        terms: dict[str, np.ndarray],
        rows: slice | np.ndarray,
        changes: Changes,
    ) -> None:
        """Notes each advertiser's first terms, and settles a later row that differs."""
        who = advertiser[rows].astype(np.intp)
        for column, values in terms.items():
            known, given = self.of(column, who.max() + 1), values[rows]
            if np.array_equal(earlier := known[who], given):
                continue
            if (new := np.isnan(earlier)).any():
                known[who[new][::-1]] = given[new][::-1]
            if not (differs := ~np.isclose(known[who], given, rtol=1e-6, atol=0)).any():
                continue
            if changes.rule == "refuse" or column == schema.CATEGORY:
                first = differs.argmax()
                where = origin.where(np.arange(len(values))[rows][first], column)
                what = "this" if column == schema.CATEGORY else f"'{given[first]:.12g}'"
                advice = changes.advice or _RULES * (column != schema.CATEGORY)
                raise InputError(
                    f"{where}: {what} differs from this advertiser's earlier rows in the same "
                    f"period{advice}"
                )
            (np.maximum if changes.rule == "highest" else np.minimum).at(known, who, given)
            changes.notes.add(
                f"where {origin.headings[column]} changes within a period, the {changes.rule} "
                "holds for all of it"
            )
