"""A day of traffic on the host, whether generated or read from a log."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar, overload

import numpy as np

from qboost_jax.errors import InputError

F = TypeVar("F", bound=Callable)

LAYOUTS = ("auto", "dense", "dense_if_fits", "candidates")
#: Limits on any day. A day's history has 48 bytes for each advertiser in each tick.
MAX_ADVERTISERS, MAX_CANDIDATES = 2_000_000, 10_000
MAX_ROWS, MAX_ADVERTISER_TICKS = 500_000_000, 100_000_000
#: Limits on a day that is laid out as impressions × advertisers.
MAX_DENSE_ADVERTISERS, MAX_DENSE_ENTRIES = 10_000, 500_000_000
_SMALL_ENTRIES = 5_000_000


def fits_dense(impressions: int, advertisers: int) -> bool:
    return advertisers <= MAX_DENSE_ADVERTISERS and impressions * advertisers <= MAX_DENSE_ENTRIES


def too_wide(impressions: int, advertisers: int) -> str:
    """Says why a day does not fit the dense layout."""
    return (
        f"{impressions:,} impressions × {advertisers:,} advertisers is over the dense layout's "
        f"limit of {MAX_DENSE_ADVERTISERS:,} advertisers and {MAX_DENSE_ENTRIES:,} entries a day"
    )


class Advertisers(NamedTuple):
    """Who takes part in a day; every field has one entry per advertiser."""

    names: tuple[str, ...]
    budgets: np.ndarray  # money
    cpas: np.ndarray  # money per conversion
    categories: np.ndarray  # integers from 0


class RuleColumns(NamedTuple):
    """What a log says of the platform's rules, each shaped like the pValues beside it, or None."""

    floors: Any = None
    rank_weights: Any = None
    p_clicks: Any = None
    slots: Any = None  # of the row's request
    ads: Any = None  # numbers that tell a campaign's ads apart

    def each(self, change: Callable) -> "RuleColumns":
        return RuleColumns._make(None if column is None else change(column) for column in self)


class _Ruled:
    """Gives a tuple of columns its `rules`, which programs that unpack it do not meet."""

    rules = RuleColumns()

    def under(self, rules: RuleColumns) -> Self:
        ruled = copy.copy(self)
        ruled.rules = rules
        return ruled


class _Tick(NamedTuple):
    p_values: np.ndarray  # NaN: the advertiser is absent from this impression
    bids: np.ndarray | None = None  # a log's own bids; NaN: no bid
    quality: np.ndarray | None = None  # a log's own quality, in value units, before ξ


class Tick(_Tick, _Ruled):
    """One tick's impressions, as `[impressions, advertisers]` arrays."""


class _Requests(NamedTuple):
    lengths: np.ndarray  # [impressions]
    advertisers: np.ndarray  # [rows] indices, never falling within a list; one for each ad
    p_values: np.ndarray  # [rows]
    bids: np.ndarray | None = None  # [rows] as in `Tick`
    quality: np.ndarray | None = None


class Requests(_Requests, _Ruled):
    """One tick's impressions, each with a list of its candidates. The lists lie end to end."""

    def dense(self, advertisers: int) -> Tick:
        where = np.repeat(np.arange(len(self.lengths)), self.lengths), self.advertisers

        def spread(rows: np.ndarray) -> np.ndarray:
            array = np.full((len(self.lengths), advertisers), np.nan, rows.dtype)
            array[where] = rows
            return array

        others = (None if rows is None else spread(rows) for rows in (self.bids, self.quality))
        return Tick(spread(self.p_values), *others).under(self.rules.each(spread))


class Outline(NamedTuple):
    """What the `RuleColumns` of a whole log come to; None where it lacks the column."""

    most_slots: int | None = None
    log_weight: float | None = None  # the mean logarithm of its rank weights
    log_click: float | None = None  # and of its click rates

    @property
    def log_weights(self) -> tuple[float | None, float | None]:
        return self.log_weight, self.log_click


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The `ticks` of a day in the candidate layout. Called, it gives dense ticks if they fit.

    Attributes:
      requests: starts a new pass over the day.
      lengths: entry `k` is how many requests have `k` candidates. Days that share one such
        histogram share their compiled programs; its last entry is the longest list's.
      most_ads: of one advertiser in one list.
    """

    requests: Callable[[], Iterator[Requests]]
    impressions: int
    advertisers: int
    lengths: np.ndarray
    most_ads: int = 1

    @property
    def mean_length(self) -> float:
        return float(np.arange(len(self.lengths)) @ self.lengths / self.lengths.sum())

    def __call__(self) -> Iterator[Tick]:
        if self.most_ads > 1:
            raise InputError("campaigns have several ads here; read `day.candidates.requests()`")
        if not fits_dense(self.impressions, self.advertisers):
            problem = too_wide(self.impressions, self.advertisers)
            raise InputError(f"{problem}; read `day.candidates.requests()`")
        return (tick.dense(self.advertisers) for tick in self.requests())


def in_random_order(start_pass: F) -> F:
    """Marks a source of ticks that draws a tick's impressions alike, so any stretch is a sample."""
    start_pass.in_random_order = True  # type: ignore[attr-defined]
    return start_pass


@dataclasses.dataclass(frozen=True)
class Day:
    """A day whose ticks are made one at a time, so that it never has to be in memory.

    Attributes:
      name: the day's number, or a log's period.
      advertisers: with budgets already scaled to this day's size.
      counts: `[ticks]` impressions.
      mean_p_values: `[advertisers]` mean pValue, weighted so that their plain mean is the day's
        mean over the advertisers present. It sets the unit of quality.
      size: this day as a share of a full-size one.
      ticks: starts a new pass over the day. `Candidates` here choose the candidate layout.
      bid_levels: for a log with bids, gives what the function of that name does.
      expected_p_value: the mean pValue as it could be known before the day, if it could.
      outline: of the rules that its ticks carry.
      yesterday: gives the day before it, if there is one.
      quality_scale: multiplies the unit of simulated quality.
    """

    name: str
    advertisers: Advertisers
    counts: np.ndarray
    mean_p_values: np.ndarray
    size: float
    ticks: Callable[[], Iterator[Tick]]
    bid_levels: Callable[[], np.ndarray] | None = None
    expected_p_value: float | None = None
    outline: Outline = Outline()
    yesterday: "Callable[[], Day] | None" = dataclasses.field(
        default=None, repr=False, compare=False
    )
    quality_scale: float = 1.0

    @property
    def entries(self) -> int:
        """About how many pairs of an impression and an advertiser its layout holds."""
        each = self.candidates.mean_length if self.candidates else len(self.advertisers.names)
        return round(int(self.counts.sum()) * each)

    @property
    def fingerprint(self) -> list[float]:
        """Tells a log's period from another log's of the same name, in any layout."""
        return [int(self.counts.sum()), float(self.mean_p_values.mean())]

    @property
    def is_small(self) -> bool:
        """Whether several copies of it are no burden on memory."""
        return max(self.entries, len(self.counts) * len(self.advertisers.names)) < _SMALL_ENTRIES

    @property
    def candidates(self) -> Candidates | None:
        """None for a dense day."""
        return self.ticks if isinstance(self.ticks, Candidates) else None

    @property
    def most_ads(self) -> int:
        """Of one advertiser in one request. Only lists can hold more than one."""
        return self.candidates.most_ads if self.candidates else 1

    @property
    def in_random_order(self) -> bool:
        source = self.candidates.requests if self.candidates else self.ticks
        return getattr(source, "in_random_order", False)

    def in_layout(self) -> Iterator[Tick | Requests]:
        """A new pass over the day, as it is laid out."""
        return self.candidates.requests() if self.candidates else self.ticks()

    @property
    def fits_dense(self) -> bool:
        return fits_dense(int(self.counts.sum()), len(self.advertisers.names))

    @property
    def p_values(self) -> np.ndarray:
        """The whole day at once, `[impressions, advertisers]`; made anew on every read."""
        ticks = self.ticks()
        whole = np.empty((self.counts.sum(), len(self.advertisers.names)))
        for end, tick in zip(self.counts.cumsum(), ticks, strict=True):
            whole[end - len(tick.p_values) : end] = tick.p_values
        return whole


def bid_levels(day: Day) -> np.ndarray:
    """Each advertiser's logged bids as a share of their value in money; 1 where it made none."""
    sums = np.zeros((2, len(day.advertisers.names)))
    for tick in day.in_layout():
        assert tick.bids is not None
        made = tick.bids >= 0
        for total, amounts in zip(sums, (tick.bids, tick.p_values), strict=True):
            counted = np.where(made, amounts, 0)
            if isinstance(tick, Requests):
                total += np.bincount(tick.advertisers, counted, len(total))
            else:
                total += counted.sum(axis=0, dtype=np.float64)
    bids, values = sums[0], day.advertisers.cpas * sums[1]
    return np.divide(bids, values, np.ones_like(bids), where=values > 0)


def day_before(make: Callable[..., Day], number: int, *sizes: int) -> Callable[[], Day] | None:
    """The `yesterday` of a generated day."""
    return functools.partial(make, number - 1, *sizes) if number else None


@dataclasses.dataclass(frozen=True)
class NumberedDays(Sequence[Day]):
    """Generated days, each made when it is asked for."""

    numbers: Sequence[int]

    @abc.abstractmethod
    def make(self, number: int) -> Day: ...

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> Day: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> Day | Self:
        if isinstance(index, slice):
            return dataclasses.replace(self, numbers=self.numbers[index])
        return self.make(self.numbers[index])
