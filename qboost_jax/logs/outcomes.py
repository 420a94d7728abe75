"""Who won, by a log's own columns, which platforms fill in several ways."""

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.schema import COST, EXPOSED, SLOT, WON


class Outcomes:
    """What the column for slots means is settled by a log's first rows."""

    def __init__(self, first: Cells, notes: Notes) -> None:
        self._first_slot: int | None = 1 if SLOT in first else None  # None: it holds no slots.
        self._by_cost = False
        if SLOT not in first:
            return
        heading = first.formulas[SLOT].text
        try:
            slots = first.floats(SLOT)
        except InputError:
            slots = np.full(len(first), np.inf)
        if WON in first or COST in first:
            won = first.flags(WON) if WON in first else first.floats(COST) > 0
        else:
            won = slots > 0
        if np.isinf(slots).any() or (won.any() and slots[won].min() > 1 and not won.all()):
            self._first_slot = None
            notes.add(f"{heading} does not count slots from the top, and is not read")
        elif (slots[won] == 0).any():
            self._first_slot = 0
            notes.add(f"{heading} counts slots from 0")
        every_row_has_one = self._first_slot is not None and (slots >= self._first_slot).all()
        is_rank = every_row_has_one or (self._first_slot == 0 and (slots[~won] == 0).any())
        if is_rank and WON not in first and won.any() and not won.all():
            self._by_cost = EXPOSED not in first
            notes.add(f"losers have a {heading} too, so the winners are those with a {COST}")

    def _won(self, cells: Cells) -> np.ndarray | None:
        if WON in cells:
            return cells.flags(WON)
        if SLOT in cells and self._first_slot is not None and not self._by_cost:
            return cells.floats(SLOT) >= self._first_slot
        return cells.floats(COST) > 0 if COST in cells else None

    def sales(self, cells: Cells) -> np.ndarray:
        """`[4, winners]`: the row's index, then its slot from 1, cost and exposure, or NaN."""
        if (won := self._won(cells)) is None or not won.any():
            return np.empty((4, 0))
        winners = cells.take(indices := np.flatnonzero(won))
        sales = np.full((4, len(indices)), np.nan)
        sales[0] = indices
        if SLOT in cells and self._first_slot is not None:
            sales[1] = winners.numbers(SLOT, may_be_empty=True) + 1 - self._first_slot
        if COST in cells:
            sales[2] = winners.numbers(COST, may_be_empty=True)
        if EXPOSED in cells:
            sales[3] = winners.flags(EXPOSED)
        return sales
