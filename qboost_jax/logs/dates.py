"""Dates and times as people write them, read in every order of day and month that fits."""

import contextlib
import datetime as dt
import re
import zoneinfo
from collections.abc import Callable, Sequence
from typing import TypeVar

from dateutil import parser

T = TypeVar("T")

DATE_ORDERS = ("month_first", "day_first", "year_first")
TWO_WAYS = (
    f"could be day-first or month-first; give --date_order, as one of {', '.join(DATE_ORDERS)}"
)

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY, _YEAR = r"\d\d?(?:st|nd|rd|th)?", r"(?:19|2[01])\d\d"
_DATE = re.compile(
    rf"""(?<!\d)(?:
        (?P<iso>\d{{4}}(?P<a>[-/._])\d\d?(?P=a)\d\d?|{_YEAR}[01]\d[0-3]\d)
      | (?P<numbers>\d\d?(?P<b>[-/._])\d\d?(?P=b)(?:\d{{4}}|\d\d)|[0-3]\d[0-3]\d{_YEAR})
      | (?<![a-z])(?:{_DAY}[-./ ]*{_MONTH}[-,/ ]*|{_MONTH}[-/ ]*{_DAY}[-,/ ]+)(?:{_YEAR}|\d\d)
        (?![a-f])  # Not the middle of a hexadecimal ID.
    )(?![\d:])""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_CLOCK = re.compile(r"\d:\d\d|\d ?[ap]\.?m", re.IGNORECASE)
#: As Trino and Java end a time: ` America/New_York`, `+01:00[Europe/Paris]`.
_ZONE = re.compile(r"(?<=[\dZM]) ?[ \[]([A-Z][A-Za-z]+(/[A-Za-z][\w+-]+)+|UTC(?=\]))\]?$")
_SOME_DAY = dt.datetime(2000, 1, 1)


def written_date(text: str) -> str | None:
    """The last part of `text` that has the shape of a date."""
    return next((found[0] for found in reversed(list(_DATE.finditer(text)))), None)


def date_in(text: str, order: str) -> dt.date | None:
    """That date, if it is one in this `order`."""
    found = _DATE.fullmatch(written_date(text) or "")
    with contextlib.suppress(ValueError):
        if found and found["iso"]:
            parts = re.split(r"\D", found[0]) if found["a"] else re.findall(r"^....|..", found[0])
            return dt.date(*map(int, parts))
        if found and found["numbers"]:
            parts = re.split(r"\D", found[0]) if found["b"] else re.findall(r"....$|..", found[0])
            places = {"month_first": (2, 0, 1), "day_first": (2, 1, 0), "year_first": (0, 1, 2)}
            year, month, day = (int(parts[place]) for place in places[order])
            return dt.date(year + 2000 * (year < 100), month, day)
        if found:
            return parser.parse(found[0], dayfirst=found[0][0].isdigit()).date()
    return None


def _offset(name: str | None, seconds: int | None) -> dt.tzinfo | None:
    if name and name not in ("UTC", "GMT", "Z"):
        raise ValueError("abbreviations such as CST and IST each name several zones")
    return None if seconds is None else dt.timezone(dt.timedelta(seconds=seconds))


def moment(text: str, order: str) -> dt.datetime | None:
    """All of `text` as a date, a time of day, or both."""
    if named := _ZONE.search(text):
        with contextlib.suppress(LookupError, OSError, ValueError):
            zone, rest = zoneinfo.ZoneInfo(named[1]), moment(text[: named.start()], order)
            return rest and rest.replace(tzinfo=rest.tzinfo or zone)
        return None
    if written := written_date(text):
        if (date := date_in(written, order)) is None:
            return None
        text = text.replace(written, date.isoformat())
    elif not _CLOCK.search(text):
        return None
    # As people mean it; dateutil would read GMT+3 as POSIX does, three hours behind.
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text)
    with contextlib.suppress(ValueError):
        if re.match(r".{10}(?:$|T\d\d| \d\d:)", text):
            return dt.datetime.fromisoformat(text)
    with contextlib.suppress(ValueError, OverflowError):
        if _CLOCK.search(text):
            return parser.parse(text, default=_SOME_DAY, tzinfos=_offset)
    return None


def readings(
    read: Callable[[str, str], T | None], texts: Sequence[str], order: str | None
) -> dict[str, list[T]]:
    """By each order in which all `texts` can be read; only by `order`, if that is given."""
    found = {}
    for each in [order] if order else DATE_ORDERS:
        values: list[T] = []
        for text in texts:
            if (value := read(text, each)) is None:
                break
            values.append(value)
        else:
            found[each] = values
    return found
