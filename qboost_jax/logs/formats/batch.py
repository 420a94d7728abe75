"""What every format gives."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from qboost_jax.logs.columns import Formula, Wanted
from qboost_jax.logs.schema import PERIOD, TIME
from qboost_jax.logs.sources import Frame, Source


class Header(NamedTuple):
    """A table, and how each of our columns is made of its own."""

    source: Source
    headings: Sequence[str]
    formulas: Mapping[str, Formula]

    @classmethod
    def of(cls, source: Source, headings: Sequence[str], wanted: Wanted) -> "Header":
        formulas = wanted.locate(source.name, headings, source.folders)
        if isinstance(source, Frame) and source.day and not formulas.keys() & {PERIOD, TIME}:
            formulas[PERIOD] = Formula("+".join(source.day), source.day, 1, len(source.day) > 1)
        return cls(source, headings, formulas)

    @property
    def read(self) -> list[str]:
        """The headings that the formulas use."""
        used = {heading for formula in self.formulas.values() for heading in formula.headings}
        return [heading for heading in self.headings if heading in used]


class Batch(NamedTuple):
    """Consecutive rows of one table, still as they were stored."""

    header: Header
    cells: dict[str, pa.Array]  # by heading: numbers, timestamps, or text as binary
    rows: np.ndarray  # as a spreadsheet would number them; nested bids have their record's
    decimal_mark: str | None = "."  # None if the table does not show which it uses
