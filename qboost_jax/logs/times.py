"""Reads timestamps as nanoseconds since 1970, and cuts them into local days and ticks."""

import datetime as dt
import functools
import zoneinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qboost_jax.logs import dates
from qboost_jax.logs.cells import Cells, cast, nulls
from qboost_jax.logs.formats.text import decode
from qboost_jax.logs.notes import Notes
from qboost_jax.logs.schema import TIME, YEARS, Options

SECOND = 10**9
#: Bids for one request arrive moments apart. An ID that returns after this long is a new request.
GAP_SECONDS = 30
_SPREADSHEET_DAYS = (29_221, 109_575)  # The same years, as days since 1900.
_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH, _DAY = dt.datetime(1970, 1, 1), 86_400
_FIRST, _END = (
    int((dt.datetime(y, 1, 1) - _EPOCH).total_seconds()) for y in (YEARS[0], YEARS.stop)
)
_OUTSIDE = f"is outside the limits on a timestamp, the years {YEARS[0]} to {YEARS[-1]}"
_MISSING = "is missing, and a time is needed"
_QUARTER = 900  # Seconds. Clocks change on a quarter of an hour.


def _calendar_digits(whole: np.ndarray) -> np.ndarray | None:
    """Reads 20300131235959, cut after any part or with milliseconds, if all are so."""
    digits = len(str(whole[0]))
    if digits not in (8, 10, 12, 14, 17) or not YEARS[0] <= int(str(whole[0])[:4]) < YEARS.stop:
        return None
    if not 10 ** (digits - 1) <= whole.min() <= whole.max() < 10**digits:
        return None
    seconds, milliseconds = np.divmod(whole * 10 ** (17 - digits), 1000)
    text = pa.array(seconds).cast(pa.string())
    read = pc.strptime(text, "%Y%m%d%H%M%S", "s", error_is_null=True)
    if read.null_count:
        return None
    # Arrow takes the 30th of February for a day in March, and allows a second too many.
    written = (pc.day(read), pc.second(read))
    if not np.array_equal(written, (seconds // 10**6 % 100, seconds % 100)):
        return None
    found = np.asarray(read.cast(pa.int64()))
    return (
        found * SECOND + milliseconds * 10**6
        if _FIRST <= found.min() <= found.max() < _END
        else None
    )


class Clock:
    """Reads one log's timestamps."""

    def __init__(self, options: Options, notes: Notes) -> None:
        self.options, self.notes = options, notes
        self._order = options.date_order

    def instants(self, cells: Cells) -> np.ndarray:
        if (origin := self.options.origin) is not None:
            seconds, start = cells.floats(TIME), origin.timestamp()
            cells.refuse(np.isnan(seconds), TIME, _MISSING)
            problem = f"seconds after --time_origin {_OUTSIDE}"
            cells.refuse((seconds < _FIRST - start) | (seconds >= _END - start), TIME, problem)
            self.notes.add(f"{cells.formulas[TIME].text} is read as seconds since {origin}")
            return (
                np.round((seconds + start % 1) * 10**6).astype(np.int64) * 1000
                + int(start) * SECOND
            )
        if cells.formulas[TIME].is_product:
            return self._of_numbers(cells, cells.floats(TIME))
        array = cells.stored(TIME)
        if len(empty := nulls(array)):
            cells.refuse(np.arange(len(cells)) == empty[0], TIME, _MISSING)
        if pa.types.is_timestamp(array.type):
            return self._of_typed(cells, array)
        if not pa.types.is_floating(array.type) and (whole := cast(array, pa.int64())) is not None:
            return self._of_numbers(cells, np.asarray(whole))
        if pa.types.is_float32(array.type):
            cells.refuse(np.ones(len(cells), bool), TIME, "is a float32, too coarse for a time")
        if not pa.types.is_binary(array.type) or _is_number(array[0].as_py()):
            return self._of_numbers(cells, cells.floats(TIME))
        return self._of_text(cells, array)

    def _of_typed(self, cells: Cells, array: pa.Array) -> np.ndarray:
        unit, counts = _UNITS[array.type.unit], np.asarray(array.cast(pa.int64()))
        seconds = counts // (SECOND // unit)
        cells.refuse((seconds < _FIRST) | (seconds >= _END), TIME, _OUTSIDE)
        return self._in_utc(cells, counts * unit, np.full(len(cells), not array.type.tz))

    def _of_numbers(self, cells: Cells, numbers: np.ndarray) -> np.ndarray:
        """The size of an epoch number gives its unit."""
        if numbers.dtype.kind == "i" and (written := _calendar_digits(numbers)) is not None:
            if 10**9 <= numbers[0] < 10**10:
                problem = "could be epoch seconds, or a date and an hour; write it in ISO 8601"
                cells.refuse(np.ones(len(cells), bool), TIME, problem)
            return self._in_utc(cells, written, np.ones(len(cells), bool))
        units = np.zeros(len(numbers), np.int64)
        for name, unit in _UNITS.items():
            if (
                fits := (numbers >= _FIRST * SECOND // unit) & (numbers < _END * SECOND // unit)
            ).any():
                units[fits] = unit
                self.notes.add(f"{cells.formulas[TIME].text} is read as {name} since 1970, in UTC")
        if not units.all():
            problem = f"{_OUTSIDE}, in each of {', '.join(_UNITS)} since 1970"
            cells.refuse(units == 0, TIME, problem + _remedy(numbers) * (not units.any()))
        whole = numbers.astype(np.int64)
        if numbers.dtype.kind == "i":
            return whole * units
        return whole * units + np.round((numbers - whole) * units, -3).astype(np.int64)

    def _of_text(self, cells: Cells, array: pa.Array) -> np.ndarray:
        text = cast(array, pa.string())
        if text is not None and array[0].as_py().endswith(b" UTC"):
            text = pc.replace_substring(text, " UTC", "Z")
        # Outside these years Arrow's nanoseconds would overflow.
        low, high = (x.as_py() for x in pc.min_max(array).values())
        if text is not None and b"%d" % YEARS[0] <= low <= high < b"%d" % YEARS.stop:
            for zone in ("UTC", None):
                if (typed := cast(text, pa.timestamp("ns", zone))) is not None:
                    return self._of_typed(cells, typed)
        distinct = array.dictionary_encode()
        indices = np.asarray(distinct.indices)
        texts = [decode(cell).strip().strip('"') for cell in distinct.dictionary.to_pylist()]
        moments = self._moments(cells, texts, indices)
        outside = np.array([moment.year not in YEARS for moment in moments])
        cells.refuse(outside[indices], TIME, _OUTSIDE)
        unclear = np.array([x.utcoffset() != x.replace(fold=1).utcoffset() for x in moments])
        problem = "comes twice or never in its zone, as clocks change; write it with its offset"
        cells.refuse(unclear[indices], TIME, problem)
        since = (
            x.replace(tzinfo=None) - _EPOCH - (x.utcoffset() or dt.timedelta()) for x in moments
        )
        instants = np.array([span // dt.timedelta(microseconds=1) * 1000 for span in since])
        local = np.array([moment.tzinfo is None for moment in moments])
        return self._in_utc(cells, instants[indices], local[indices])

    def _moments(self, cells: Cells, texts: list[str], indices: np.ndarray) -> list[dt.datetime]:
        """Once some dates have shown their order, the rest of the log is held to it."""
        found = dates.readings(_dated_moment, texts, self._order)
        if not found:
            orders = [self._order] if self._order else dates.DATE_ORDERS
            wrong = [np.array([not _dated_moment(x, order) for x in texts]) for order in orders]
            problem = (
                "is not a date and time like those before it; write it as 2030-01-31T23:59:59Z"
            )
            cells.refuse(max(wrong, key=np.argmax)[indices], TIME, problem)
        (order, moments), *others = found.items()
        for _, other in others:
            cells.refuse((np.array(moments) != np.array(other))[indices], TIME, dates.TWO_WAYS)
        if not others:
            self._order = order
        return moments

    def _in_utc(self, cells: Cells, instants: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Moves those that are `local` from the log's zone."""
        if not local.any():
            return instants
        zone = self.options.log_zone
        if self.options.log_timezone is None:
            self.notes.add(
                f"timestamps that name no zone are read as {zone.key} time (see --log_timezone)"
            )
        quarters = pa.array(instants // (_QUARTER * SECOND)).dictionary_encode()
        offsets = np.array([_offsets(zone, k) for k in quarters.dictionary.to_pylist()])
        before, after = offsets[np.asarray(quarters.indices)].T * local
        mend = "write times with their offset, or give --log_timezone=UTC if they are in UTC"
        twice = f"could be read two ways: it comes twice in {zone.key}, as clocks go back"
        cells.refuse(before > after, TIME, f"{twice}; {mend}")
        cells.refuse(before < after, TIME, f"never comes in {zone.key}, as clocks skip it; {mend}")
        return instants - before * SECOND


def _remedy(numbers: np.ndarray) -> str:
    """For numbers that are all too small to count from 1970."""
    low, high = _SPREADSHEET_DAYS
    if low <= numbers.min() and numbers.max() < high and (numbers % 1).any():
        return "; if it is a spreadsheet's count of days, save it as a date and time instead"
    return (
        "; if it counts seconds from the log's start, give that start, such as "
        f"--time_origin=2030-01-01 (for milliseconds, also {TIME}=YOURS*0.001 in --columns)"
    )


def _is_number(cell: bytes) -> bool:
    return cast(pa.array([cell.strip(b' "').replace(b",", b".")]), pa.float64()) is not None


def _dated_moment(text: str, order: str) -> dt.datetime | None:
    return dates.moment(text, order) if dates.written_date(text) else None


@functools.lru_cache(2**16)
def _offsets(zone: zoneinfo.ZoneInfo, quarter: int) -> list[int]:
    """From UTC in seconds, by the clock before and after any change in this local quarter."""
    local = _EPOCH + dt.timedelta(seconds=quarter * _QUARTER)
    spans = (zone.utcoffset(local.replace(fold=fold)) or dt.timedelta() for fold in (0, 1))
    return [int(span.total_seconds()) for span in spans]


def date_of(day: int) -> str:
    """Days count from 1970."""
    return (_EPOCH + dt.timedelta(days=day)).date().isoformat()


def cut(instants: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Each one's local day, and its tick by the time that has really passed since midnight."""
    zone, near = options.zone, instants // (_DAY * SECOND)
    days = np.arange(near.min() - 1, near.max() + 2)
    offsets = [_offsets(zone, day * _DAY // _QUARTER)[0] for day in days.tolist()]
    midnights = (days * _DAY - offsets) * SECOND
    own = midnights.searchsorted(instants, "right") - 1
    return days[own], (instants - midnights[own]) // (int(options.tick_minutes) * 60 * SECOND)
