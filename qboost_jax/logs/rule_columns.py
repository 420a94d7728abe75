"""The columns that hold a platform's rules: floors, rank weights, click rates and slots."""

import collections

import numpy as np

from qboost_jax.auction.formats import MAX_SLOTS
from qboost_jax.errors import InputError
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.schema import CLICK, FLOOR, MAX_AMOUNT, SLOTS, WEIGHT
from qboost_jax.market.traffic import Outline

#: The largest value of each, and what an empty cell stands for.
_RANGES = {FLOOR: (MAX_AMOUNT, 0), WEIGHT: (1e9, 1), CLICK: (1, 1), SLOTS: (MAX_SLOTS, None)}


def _checked(cells: Cells, column: str) -> np.ndarray:
    largest, if_empty = _RANGES[column]
    values = cells.numbers(column, largest, may_be_empty=if_empty is not None)
    if if_empty is not None:
        return np.nan_to_num(values, nan=if_empty)
    cells.refuse(values % 1 != 0, column, "is not a whole number")
    return values


class RuleReader:
    """Reads them batch by batch, and keeps what the log's `Outline` needs."""

    def __init__(self) -> None:
        self._most_slots: int | None = None
        self._logarithms: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))

    def read(self, cells: Cells, column: str) -> np.ndarray:
        try:
            values = _checked(cells, column)
        except InputError as error:
            way_out = f"to leave it unread, put {column}= in --columns"
            raise InputError(f"{error}; {way_out}") from None
        if column == SLOTS:
            self._most_slots = max(self._most_slots or 1, int(values.max()))
        elif column != FLOOR:
            self._logarithms[column] += np.log(values[values > 0]).sum(), (values > 0).sum()
        return values

    @property
    def outline(self) -> Outline:
        """Rounded, so that it does not depend on the order of the rows."""
        means = {k: round(total / max(n, 1), 4) for k, (total, n) in self._logarithms.items()}
        return Outline(self._most_slots, means.get(WEIGHT), means.get(CLICK))
