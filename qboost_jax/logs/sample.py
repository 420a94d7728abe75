"""A table's first rows under all its headings, against which a hint is checked."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from qboost_jax.errors import InputError
from qboost_jax.logs import headings, schema, times
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.columns import Formula, Wanted
from qboost_jax.logs.formats.any_table import batches
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.sources import Source

_ROWS = 50_000
_CONTESTED = 1.2  # Rows for each request, on average. An ID of a bid or of an ad has about 1.


@dataclasses.dataclass(frozen=True)
class _Some(Wanted):
    takes: Callable[[str], object] = bool

    def locate(
        self, source: str, headings: Sequence[str], folders: Mapping[str, str]
    ) -> dict[str, Formula]:
        return {h: Formula(h, (h,)) for h in headings if self.takes(h)}


def _first_cells(source: Source, wanted: Wanted, needed: Sequence[str]) -> Cells | None:
    """Lists of several lengths cannot be read together, so it may settle for the likely ones."""
    for takes in (bool, lambda heading: heading in needed or headings.is_known(heading)):
        rest = batches([source], _Some(wanted.options, wanted.elsewhere, takes=takes))
        with contextlib.suppress(InputError), contextlib.closing(rest):
            if (batch := next(rest, None)) and len(cells := Cells(batch, wanted.options, Notes())):
                return cells.take(np.arange(min(len(cells), _ROWS)))
    return None


class Sample:
    """Where the rows cannot be read, it has none, and speaks against nothing."""

    def __init__(self, source: Source, wanted: Wanted, needed: Sequence[str] = ()) -> None:
        self._cells, self._options = _first_cells(source, wanted, needed), wanted.options
        self._codes = pd.DataFrame()  # Equal where the cells are.
        if (cells := self._cells) is not None:
            encoded = {h: cells.stored(h).dictionary_encode("encode") for h in cells.formulas}
            self._codes = pd.DataFrame({h: np.asarray(x.indices) for h, x in encoded.items()})

    def varies(self, heading: str, within: Sequence[str] = ()) -> bool:
        """Among all rows, or among those of some request."""
        if not {heading, *within} <= set(self._codes):
            return True
        return self._count([*within, heading]) > self._count(within)

    def instants(self, heading: str) -> np.ndarray | None:
        if self._cells is not None and heading in self._cells:
            with contextlib.suppress(InputError):
                cells = self._cells.read_as({schema.TIME: self._cells.formulas[heading]})
                return times.Clock(self._options, Notes()).instants(cells)
        return None

    def _count(self, key: Sequence[str]) -> int:
        """Of distinct values."""
        return len(self._codes[list(dict.fromkeys(key))].drop_duplicates()) if key else 1

    def is_contested(self, key: Sequence[str]) -> bool:
        return set(key) <= set(self._codes) and len(self._codes) >= _CONTESTED * self._count(key)

    def request(self, read: Mapping[str, Sequence[str]]) -> list[str]:
        """The headings that best name a request, given those `read` for our other columns.

        A request's ID has several values, several rows for each, and no advertiser twice in those.
        """
        given, own = list(read.get(schema.IMPRESSION, ())), list(self._codes)
        if not own or not set(given) <= set(own):
            return given
        when = [h for name in (schema.PERIOD, schema.TICK) for h in read.get(name, ()) if h in own]
        for heading in read.get(schema.TIME, ())[:1]:
            if (instants := self.instants(heading)) is not None:
                self._codes[""], when = instants // (times.GAP_SECONDS * times.SECOND), [""]
        who = [heading for heading in read.get(schema.ADVERTISER, ()) if heading in own]
        taken = {heading for name, x in read.items() if name != schema.IMPRESSION for heading in x}
        free = [h for h in own if h and h not in taken and "," not in h]

        def repeats(key: list[str]) -> bool:
            return bool(who) and self._count([*when, *key, *who]) < len(self._codes)

        def with_placement(key: list[str]) -> list[str]:
            named = headings.like(headings.PLACEMENT, free)
            unknown = [h for h in free if not headings.is_known(h)] if repeats(key) else []
            for heading in (*named, *unknown):
                finer = [*key, heading]
                splits = self.varies(heading, [*when, *key]) and self.is_contested([*when, *finer])
                if splits and (heading in named or not repeats(finer)):
                    return finer
            return key

        if given and not repeats(refined := with_placement(given)):
            return refined
        keys = [with_placement([heading]) for heading in headings.like(schema.IMPRESSION, free)]
        keys = [key for key in keys if self._count(key) > 1]
        if given:
            keys = [key for key in keys if not repeats(key) and self.is_contested([*when, *key])]

        def merit(key: list[str]) -> tuple[bool, int]:
            return not repeats(key), self.is_contested([*when, *key]) * self._count(key)

        return max(keys, key=merit, default=given)
