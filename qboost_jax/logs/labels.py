"""The IDs in a table: their codes, their order, and those that may be one ID spelled twice."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.errors import InputError
from qboost_jax.logs import dates, limits, schema
from qboost_jax.logs.cells import Cells
from qboost_jax.logs.folders import natural_order
from qboost_jax.logs.notes import Notes, few
from qboost_jax.market import traffic

NUMERIC = r"-?[0-9]{1,15}(\.[0-9]+)?"


class Labels:
    """Numbers the IDs of one column in order of first sight."""

    def __init__(self, what: str, limit: int) -> None:
        self.what, self.limit = what, limit
        self.codes: dict[str, int] = {}
        self.names: list[str] = []  # by code
        self.first_source = ""
        self._cells: tuple[str, pa.Array, np.ndarray] | None = None  # A table's so far, and codes.

    def __len__(self) -> int:
        return len(self.names)

    def of_column(self, cells: Cells, column: str) -> np.ndarray:
        """Each row's code. Only cells that its table has not had before are read as text."""
        array = cells.stored(column)
        if len(array) > 1 and array[0] == array[-1] and array.slice(1).equals(array[:-1]):
            return self.of_column(cells.take(np.arange(1)), column).repeat(len(array))
        if self._cells is None or self._cells[0] != cells.source:
            self._cells = cells.source, array[:0], np.array([-1], np.int32)
        _, seen, codes = self._cells
        found = codes[np.asarray(pc.index_in(array, seen).fill_null(-1))]
        if len(new := np.flatnonzero(found < 0)):
            distinct, indices = cells.take(new).labels(column)
            added = self.encode(distinct.to_pylist(), cells.source)
            found[new] = added[indices]
            seen = pa.concat_arrays([seen, array.take(new).unique()])
            self._cells = cells.source, seen, np.concatenate([codes[:-1], added, codes[-1:]])
        return found

    def encode(self, labels: Iterable[str], source: str) -> np.ndarray:
        self.first_source, codes = self.first_source or source, []
        for label in labels:
            codes.append(self.codes.setdefault(label, len(self.names)))
            if codes[-1] == len(self.names):
                self.names.append(label)
        if len(self) > self.limit:
            raise InputError(f"{source} has more than the limit of {self.limit:,} {self.what}")
        return np.array(codes, np.int32)

    def ordered(self) -> list[str]:
        """In numeric or natural order."""
        if all(re.fullmatch(NUMERIC, label) for label in self.names):
            return sorted(self.names, key=lambda label: (float(label), label))
        return sorted(self.names, key=lambda label: (natural_order(label), label))

    def in_time(self, date_order: str | None, notes: Notes) -> list[str]:
        """`ordered`, but with dates and times of day in the order in which they happened."""
        names, where = self.ordered(), f"{self.first_source}: the {self.what}"
        moments = dates.readings(_instant, names, date_order)
        found: dict = moments or dates.readings(dates.date_in, names, date_order)
        orders = {tuple(np.argsort(when, kind="stable")) for when in found.values()}
        if len(orders) > 1:
            raise InputError(f"{where} {few(names)} {dates.TWO_WAYS}")
        if not orders:
            if all(dates.written_date(name) == name and not name.isdigit() for name in names):
                order = date_order or "any one order of day and month"
                raise InputError(f"{where} {few(names)} are not all dates in {order}")
            if not _are_numbered(names):
                notes.add(f"the {self.what} are taken in this order, by their text: {few(names)}")
            return names
        for when in list(moments.values())[:1]:
            if same := [name for name, x in zip(names, when, strict=True) if when.count(x) > 1]:
                raise InputError(f"{where} {few(same)} spell one time in several ways")
        return [names[k] for k in orders.pop()]

    def places(self, ordered: Sequence[str]) -> np.ndarray:
        """Each code's place in `ordered`."""
        places = np.empty(len(ordered), np.int64)
        places[[self.codes[name] for name in ordered]] = np.arange(len(ordered))
        return places

    def note_lookalikes(self, notes: Notes) -> None:
        groups: dict[str, list[str]] = {}
        for name in self.names:
            groups.setdefault(looks(name), []).append(name)
        alike = [" and ".join(map(repr, sorted(x)[:3])) for x in groups.values() if len(x) > 1]
        if alike:
            notes.add(
                f"these differ only in spelling, and are read as separate {self.what}: "
                + few(sorted(alike))
            )


class Codes:
    """The IDs that a table has had so far."""

    def __init__(self) -> None:
        self.periods = Labels("periods", schema.MAX_PERIODS)
        self.ticks = Labels("ticks", schema.MAX_TICKS)
        self.advertisers = Labels("advertisers", traffic.MAX_ADVERTISERS)
        self.categories = Labels("categories", schema.MAX_CATEGORIES)
        self.ads = Labels("ads", schema.MAX_ADS)

    def terms(self, cells: Cells) -> dict[str, np.ndarray]:
        """Those that the table has."""
        found = limits.read(cells)
        if schema.CATEGORY in cells:
            found[schema.CATEGORY] = self.categories.of_column(cells, schema.CATEGORY)
        return found

    def check_size(self, source: str) -> None:
        for others, limit in (
            (self.ticks, traffic.MAX_ADVERTISER_TICKS),
            (self.periods, schema.MAX_ADVERTISER_PERIODS),
        ):
            if len(self.advertisers) * len(others) > limit:
                raise InputError(
                    f"{source}: {len(self.advertisers):,} advertisers × {len(others):,} "
                    f"{others.what} is over the limit of {limit:,}; use fewer {others.what}"
                )


def looks(label: str) -> str:
    """What is left without case, accents, leading zeros, and punctuation that parts no numbers."""
    if label.isascii() and label.isdigit():
        return label.lstrip("0")
    plain = unicodedata.normalize("NFKD", label).casefold()
    plain = re.sub(r"[\u0300-\u036f]|(?<![0-9])[ _.'-]+(?<=..)|[ _.'-]+(?![0-9])", "", plain)
    return re.sub(r"(?<![0-9.])0+(?=[0-9])", "", plain)


def _instant(label: str, order: str) -> float | None:
    if (found := dates.moment(label, order)) is None:
        return None
    return found.replace(tzinfo=found.tzinfo or dt.UTC).timestamp()


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether only one number tells them apart, as in `day9` and `day10`, or a year comes first."""
    if all(re.fullmatch(NUMERIC, name) or re.match(r"(19|20)\d\d\D\w?\d", name) for name in names):
        return True
    parts = [re.split(r"([0-9]+)", name) for name in names]
    if len({len(each) for each in parts}) > 1:
        return False
    varying = [k for k, column in enumerate(zip(*parts, strict=True)) if len(set(column)) > 1]
    return len(varying) <= 1 and all(k % 2 for k in varying)
