"""The columns of a log, the options for reading it, and the limits on its size."""

import codecs
import contextlib
import dataclasses
import datetime as dt
import functools
import logging
import re
import unicodedata
import zoneinfo
from collections.abc import Mapping, Sequence
from typing import Any

from qboost_jax.errors import InputError
from qboost_jax.logs.dates import DATE_ORDERS
from qboost_jax.market.traffic import LAYOUTS
from qboost_jax.support.settings import (
    Passed,
    Settings,
    between,
    declared_in,
    fields_from,
    rule,
    setting,
)

_log = logging.getLogger(__name__)

PERIOD, TICK, IMPRESSION, TIME = "deliveryPeriodIndex", "timeStepIndex", "pvIndex", "timestamp"
ADVERTISER, CATEGORY = "advertiserNumber", "advertiserCategoryIndex"
BUDGET, CPA, P_VALUE, BID, QUALITY = "budget", "CPAConstraint", "pValue", "bid", "quality"
ENDED, REMAINING = "isEnd", "remainingBudget"
WON, SLOT, COST, EXPOSED = "xi", "adSlot", "cost", "isExposed"
FLOOR, WEIGHT, CLICK, SLOTS, AD = "floor", "rankWeight", "pClick", "slots", "adId"

IDS = (PERIOD, TICK, IMPRESSION, ADVERTISER, CATEGORY)
AMOUNTS = (P_VALUE, BID, QUALITY)  # Each row has its own.
RULES = (FLOOR, WEIGHT, CLICK, SLOTS, AD)  # Likewise; in the order of `RuleColumns`.
TERMS = (BUDGET, CPA, CATEGORY)  # An advertiser has one in a period.
OUTCOMES = (WON, SLOT, COST, EXPOSED)
COLUMNS = (TIME, *IDS, *AMOUNTS, BUDGET, CPA, ENDED, REMAINING, *OUTCOMES, *RULES)

MINUTES_A_DAY = 1440

# `market/traffic.py` has the limits that every day is under.
MAX_CATEGORIES = 10_000
MAX_ADS = 2**24  # Their codes are kept as float32.
MAX_TICKS = 2_000
MAX_PERIODS = 5_000
MAX_TICK_IMPRESSIONS = 2_000_000
MAX_ADVERTISER_PERIODS = 100_000_000  # Every period has terms for every advertiser.
MAX_AMOUNT = 1e12  # Of money and quality; their sums then stay well inside float32.
YEARS = range(1980, 2200)  # Narrow enough that an epoch number has only one possible unit.
MAX_UNPACKED_BYTES = 128 * 2**30
MAX_PACKING_RATIO = 300  # Checked once `RATIO_FROM_BYTES` are unpacked; real logs are near 10.
RATIO_FROM_BYTES = 2**26
MAX_LINE_BYTES = 2**20


def as_written(text: str) -> str:
    """A flag or a path in UTF-8 reads the same under any locale."""
    with contextlib.suppress(UnicodeError):
        return text.encode(errors="surrogateescape").decode()
    return text


def key_of(heading: str) -> str:
    """Headings with one key are the same."""
    heading = as_written(heading)
    return re.sub(r"[\s_\-\"'\ufeff]", "", unicodedata.normalize("NFC", heading)).casefold()


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"unknown time zone {name!r}; give a name such as UTC, Europe/Berlin or Asia/Shanghai"
        ) from error


def _pairs(items: Sequence[str]) -> dict[str, str]:
    if odd := [item for item in items if "=" not in item]:
        raise InputError(f"--columns takes OURS=YOURS pairs, got {odd[0]!r}")
    columns = dict(item.split("=", 1) for item in items)
    if len(columns) < len(items):
        _log.warning("--columns names one of our columns twice; the last is used")
    return columns


_reading = functools.partial(setting, incidental=True)  # The log's digest covers what they do.


@dataclasses.dataclass(frozen=True)
class Options:
    """How to read a log; docs/log-reference.md has the details.

    Attributes:
      outcomes: also reads who won, and at what cost; by default, if they can be read.
      spent_bids: takes the zeros of advertisers whose budget is gone for bids.
    """

    columns: Mapping[str, Any] = _reading(
        [], "OURS=YOURS,...: a heading, a nested field, a constant, a*b or a+b.", many=True,
        to=_pairs,
    )  # fmt: skip
    encoding: str | None = _reading(
        None, "Code page of a log that is not Unicode, such as cp1250.", name="log_encoding"
    )
    layout: str = _reading("auto", "A row for every advertiser, or lists.", choices=LAYOUTS)
    campaigns: Any = _reading(None, "A table of budgets, CPAs or categories.", objects=True)
    timezone: str = _reading("UTC", "Whose midnights cut timestamps into periods.")
    tick_minutes: int = _reading(30, "Cuts those periods into ticks.")
    log_timezone: str | None = _reading(None, "Of times that name no zone; by default --timezone.")
    date_order: str | None = _reading(None, "Of dates such as 01/02/2030.", choices=DATE_ORDERS)
    duplicate_bids: str = _reading(
        "refuse", "From one bidder in one request; with `all`, each is an ad.",
        choices=("refuse", "highest", "all"),
    )  # fmt: skip
    outcomes: bool | None = None
    spent_bids: bool = False
    header: Sequence[str] = _reading(
        [], "The headings of files that have none.", many=True, to=list
    )
    time_origin: str | None = _reading(None, "The time from which timestamps count seconds.")
    unlimited_budget: Sequence[str] = _reading(
        [],
        "The budgets that mean no limit.",
        choices=("0", "empty", "negative"),
        many=True,
        to=list,
    )
    default_cpa: float | None = _reading(
        None, "Stands for a CPA that is 0 or empty.", kind=float,
        check=rule(lambda cpa: 0 < cpa <= MAX_AMOUNT, "a positive amount"),
    )  # fmt: skip
    changed_terms: str = _reading(
        "refuse", "A budget or CPA that changes within a period.",
        choices=("refuse", "highest", "lowest"),
    )  # fmt: skip
    period_days: int = setting(
        1, "The days that one budget spans. They are played as one period.", between(1, 366),
        passed_on=Passed.ALWAYS,
    )  # fmt: skip

    def __post_init__(self) -> None:
        for each in declared_in(Options):
            if each.choices or each.name in ("header", "default_cpa", "period_days"):
                object.__setattr__(self, each.name, each.read(getattr(self, each.name)))
        if self.tick_minutes not in range(1, MINUTES_A_DAY + 1):
            raise InputError(
                f"tick_minutes is a whole number from 1 to {MINUTES_A_DAY}, got {self.tick_minutes}"
            )
        _ = self.zone, self.log_zone, self.mapping, self.origin  # Each refuses what it cannot read.
        try:
            b"a".decode(self.encoding or "ascii", "ignore")
        except LookupError as error:
            raise InputError(f"unknown text encoding {self.encoding!r}") from error

    @functools.cached_property
    def mapping(self) -> dict[str, str]:
        """`columns`, with our names spelled our way."""
        if not isinstance(self.columns, Mapping):
            raise InputError(f"columns takes a dict from our names to yours, got {self.columns!r}")
        ours = {key_of(name): name for name in COLUMNS}
        for name in self.columns:
            if key_of(name) not in ours:
                raise InputError(
                    f"columns: {name!r} is not one of ours; write OURS=YOURS, with OURS among "
                    f"{', '.join(COLUMNS)}"
                )
        return {ours[key_of(name)]: str(theirs) for name, theirs in self.columns.items()}

    def with_columns(self, **columns: str) -> "Options":
        return dataclasses.replace(self, columns=self.mapping | columns)

    @property
    def zone(self) -> zoneinfo.ZoneInfo:
        return _zone(self.timezone)

    @property
    def log_zone(self) -> zoneinfo.ZoneInfo:
        return _zone(self.log_timezone or self.timezone)

    @property
    def origin(self) -> dt.datetime | None:
        """`time_origin`, in its zone."""
        if self.time_origin is None:
            return None
        with contextlib.suppress(ValueError):
            if (given := dt.datetime.fromisoformat(str(self.time_origin))).year in YEARS:
                return given.replace(tzinfo=given.tzinfo or self.log_zone)
        raise InputError(
            f"time_origin is a time from {YEARS[0]} to {YEARS[-1]}, such as 2030-01-31 or "
            f"2030-01-31T09:00Z; got {self.time_origin!r}"
        )

    @property
    def sets_clock(self) -> bool:
        """Whether an option that only timestamps use has been given."""
        usual = (Options.timezone, Options.tick_minutes, None, None)
        return (self.timezone, self.tick_minutes, self.log_timezone, self.time_origin) != usual

    @property
    def code_page(self) -> str | None:
        """`encoding`, unless it is a form of Unicode, which is detected anyway."""
        unicode = self.encoding is None or codecs.lookup(self.encoding).name.startswith("utf")
        return None if unicode else self.encoding


def options_of(settings: Settings) -> Options:
    return Options(**fields_from(Options, settings))
