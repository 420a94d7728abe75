"""Budgets and CPAs, where exports write "no limit" as a zero, a null or a negative number."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qboost_jax.logs.cells import Cells
from qboost_jax.logs.notes import Notes, few
from qboost_jax.logs.schema import BUDGET, CPA, MAX_AMOUNT

COLUMNS = (BUDGET, CPA)
_KINDS: dict[str, Callable] = {
    "0": lambda x: x == 0,
    "empty": np.isnan,
    "negative": lambda x: x < 0,
}


def _no_budget(kind: str, given: Sequence[str] = ()) -> str:
    return f"if that means no limit, give --unlimited_budget={','.join([*given, kind])}"


def _no_cpa(others: np.ndarray) -> str:
    usual = np.median(others[others > 0]) if (others > 0).any() else 1
    return (
        "a CPA is also what a conversion is worth, so if that means no limit, give such campaigns "
        f"one, as in --default_cpa={usual:.4g}"
    )


def _budgets(cells: Cells) -> np.ndarray:
    values, given = cells.floats(BUDGET), cells.options.unlimited_budget
    for kind in given:
        values = np.where(_KINDS[kind](values), np.inf, values)
    if not values.min() >= 0:
        cells.refuse(np.isnan(values), BUDGET, f"is missing; {_no_budget('empty', given)}")
        cells.refuse(values < 0, BUDGET, f"is negative; {_no_budget('negative', given)}")
    return cells.checked(values, BUDGET, MAX_AMOUNT)


def _cpas(cells: Cells) -> np.ndarray:
    values = cells.floats(CPA)
    if (default := cells.options.default_cpa) is not None:
        values = np.where(np.isnan(values) | (values == 0), default, values)
    if np.isnan(values.min()):
        cells.refuse(np.isnan(values), CPA, f"is missing; {_no_cpa(values)}")
    return cells.checked(values, CPA, MAX_AMOUNT)


def read(cells: Cells) -> dict[str, np.ndarray]:
    """Those of `COLUMNS` that the table has."""
    return {name: of(cells) for name, of in ((BUDGET, _budgets), (CPA, _cpas)) if name in cells}


def note_zeros(
    column: str, periods: Iterable[np.ndarray], names: Sequence[str], notes: Notes
) -> None:
    """`periods` holds the column by advertiser, for each period."""
    is_zero = np.zeros(len(names), bool)
    for values in periods:
        is_zero |= values == 0
    if zeros := sorted(names[code] for code in np.flatnonzero(is_zero).tolist()):
        meaning = {
            BUDGET: f"they can pay for nothing; {_no_budget('0')}",
            CPA: f"their conversions are worth nothing; {_no_cpa(values)}",
        }
        notes.add(f"{column} is 0 for {few(zeros)}, so {meaning[column]}")
