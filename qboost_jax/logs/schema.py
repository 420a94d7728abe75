"""The columns of a log, how their names are recognised, and the limits on its size."""

import codecs
import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from qboost_jax.errors import InputError
from qboost_jax.market.rules import check_choice
from qboost_jax.market.traffic import LAYOUTS

PERIOD, TICK, IMPRESSION = "deliveryPeriodIndex", "timeStepIndex", "pvIndex"
ADVERTISER, CATEGORY = "advertiserNumber", "advertiserCategoryIndex"
BUDGET, CPA, P_VALUE, BID, QUALITY = "budget", "CPAConstraint", "pValue", "bid", "quality"
REQUIRED = (TICK, IMPRESSION, ADVERTISER, P_VALUE, BUDGET, CPA)
OPTIONAL = (PERIOD, CATEGORY, BID, QUALITY)

# `market/traffic.py` has the limits that every day is under.
MAX_CATEGORIES = 10_000
MAX_TICKS = 2_000
MAX_PERIODS = 5_000
MAX_TICK_IMPRESSIONS = 2_000_000
MAX_ADVERTISER_PERIODS = 100_000_000  # Every period has terms for every advertiser.
MAX_UNPACKED_BYTES = 128 * 2**30
MAX_PACKING_RATIO = 300  # Checked once `RATIO_FROM_BYTES` are unpacked; real logs are near 10.
RATIO_FROM_BYTES = 2**26
MAX_LINE_BYTES = 2**20


@dataclasses.dataclass(frozen=True)
class Options:
    """How to read a log.

    Attributes:
      columns: from our column names to the log's own.
      encoding: of text that is not Unicode; by default Windows-1252, with a warning.
      layout: `dense`, `candidates` or `dense_if_fits`; `auto` picks whichever suits the log.
    """

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    encoding: str | None = None
    layout: str = "auto"

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, LAYOUTS)
        known = {_key(name) for name in (*REQUIRED, *OPTIONAL)}
        for name in self.columns:
            if _key(name) not in known:
                raise InputError(
                    f"columns: {name!r} is not one of ours; write OURS=YOURS, with OURS among "
                    f"{', '.join((*REQUIRED, *OPTIONAL))}"
                )
        try:
            b"a".decode(self.encoding or "ascii", "ignore")
        except LookupError as error:
            raise InputError(f"unknown text encoding {self.encoding!r}") from error

    @property
    def code_page(self) -> str | None:
        """`encoding`, unless it is a form of Unicode, which is detected anyway."""
        unicode = self.encoding is None or codecs.lookup(self.encoding).name.startswith("utf")
        return None if unicode else self.encoding


class Batch(NamedTuple):
    """Consecutive rows of one table, still as they were stored."""

    source: str
    columns: dict[str, pa.Array]  # by our names; binary for text files
    headings: dict[str, str]  # the table's own name for each
    first_row: int  # as a spreadsheet would number it
    decimal_mark: str | None  # None if the table does not show which it uses

    def where(self, index: int, column: str) -> str:
        return f"{self.source}, row {self.first_row + index}, column {self.headings[column]}"


def _key(heading: str) -> str:
    return re.sub(r"[\s_\-\"'\ufeff]", "", heading).casefold()


def matcher(options: Options) -> Callable[[Sequence[str]], dict[str, list[int]]]:
    """A function from headings to the positions at which each of our columns is found."""
    renamed = {_key(ours): _key(theirs) for ours, theirs in options.columns.items()}
    wanted = {name: renamed.get(_key(name), _key(name)) for name in (*REQUIRED, *OPTIONAL)}
    # A heading that was mapped to one of our columns is not also the column of its own name.
    wanted = {
        n: key for n, key in wanted.items() if _key(n) in renamed or key not in renamed.values()
    }

    def match(headings: Sequence[str]) -> dict[str, list[int]]:
        keys = [_key(heading) for heading in headings]
        found = {name: [i for i, k in enumerate(keys) if k == key] for name, key in wanted.items()}
        return {name: positions for name, positions in found.items() if positions}

    return match


def locate(source: str, headings: Sequence[str], options: Options) -> dict[str, int]:
    """The position of each of our columns; refuses a header that lacks or repeats one."""
    found = matcher(options)(headings)
    if {"state", "action"} <= {_key(heading) for heading in headings}:
        raise InputError(
            f"{source} is an rlData file, with one row per tick, not a log of impressions; "
            "give it to train_bidders as --rl_data"
        )
    mapped = {_key(ours): theirs for ours, theirs in options.columns.items()}
    needed = [name for name in (*REQUIRED, *OPTIONAL) if name in REQUIRED or _key(name) in mapped]
    if missing := [mapped.get(_key(name), name) for name in needed if name not in found]:
        seen = ", ".join(heading.strip()[:40] for heading in headings[:30])
        raise InputError(
            f"{source} has no column {', '.join(missing)} (its header reads: {seen}); "
            "map other names with --columns=OURS=YOURS,..."
        )
    for name, positions in found.items():
        if len(positions) > 1:
            raise InputError(f"{source} has {len(positions)} columns that could be {name}")
    return {name: positions[0] for name, positions in found.items()}
