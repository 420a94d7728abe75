"""A method with a few knobs to search."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.learning.fit import REPORTED

_WIDE = 100  # A range of positive numbers whose ends differ by this factor is searched in logs.
_STEPS_ACROSS = 6


class Range(NamedTuple):
    """The values that a knob may take.

    Attributes:
      step: a large move for it; by default a sixth of the range.
      offset: the search, and `step`, are in `log(value + offset)`.
    """

    low: float
    high: float
    step: float | None = None
    offset: float | None = None

    def place(self, value: float) -> float:
        """In coordinates where 1 is a step."""
        return self._scaled(value) / self._stride

    def value(self, place: float) -> float:
        scaled = place * self._stride
        found = scaled if self.offset is None else math.exp(scaled) - self.offset
        # Few digits suffice, so that a knob is stored and shown as it was tried.
        digits = 4 - math.floor(math.log10(min(self.high - self.low, abs(found)) or 1))
        found = round(found, digits) if abs(found) > 1e-12 * (self.high - self.low) else 0
        return self.within(found)

    def within(self, value: float) -> float:
        return float(min(max(value, self.low), self.high))

    def _scaled(self, value: float) -> float:
        return value if self.offset is None else math.log(value + self.offset)

    @property
    def _stride(self) -> float:
        return self.step or (self._scaled(self.high) - self._scaled(self.low)) / _STEPS_ACROSS or 1


def _range(name: str, given: Any) -> Range:  # noqa: ANN401
    if not str(name).isidentifier() or name.startswith("_") or name in REPORTED:
        raise InputError(f"a knob cannot be called {name!r}; choose another name")
    try:
        low, high = map(float, given[:2] if isinstance(given, Range) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise InputError(f"{name} needs a range (low, high) of finite numbers, got {given!r}")
    if isinstance(given, Range):
        return given
    return Range(low, high, offset=0 if 0 < _WIDE * low <= high else None)


@dataclasses.dataclass(frozen=True, eq=False)
class Tunable:
    """A method whose knobs are fitted on training days. It stands wherever a method does.

    Attributes:
      build: takes each knob as a keyword, and returns a `BoostMethod`. Put the knobs in its
        `params`: a new `step` function would be compiled again for every trial.
      ranges: `(low, high)` for each knob.
      starts: knobs to try first; by default a third of the trials is spread over the ranges.
      robust: fits it in the markets that `qboost_robust` is fitted in, and not only in the run's.
      off: knobs with which it is no boost, to fall back on.
      stand_in: like `build`, for a cheaper method that plays the trials in its place.
      curve: knobs without reserves, by rising `strength`, for the frontier's plot.
    """

    build: Callable[..., BoostMethod]
    ranges: Mapping[str, Any]
    starts: Sequence[Mapping[str, float]] = ()
    robust: bool = False
    off: Mapping[str, float] | None = None
    stand_in: Callable[..., BoostMethod] | None = None
    curve: Sequence[Mapping[str, float]] = ()

    def __post_init__(self) -> None:
        if not (callable(self.build) and isinstance(self.ranges, Mapping) and self.ranges):
            raise InputError(
                'a Tunable needs a function and its ranges, as in Tunable(build, {"size": (0, 4)})'
            )
        object.__setattr__(self, "ranges", {k: _range(k, x) for k, x in self.ranges.items()})
        for start in self.starts:
            if not isinstance(start, Mapping) or set(start) != set(self.ranges):
                raise InputError(f"each start must give {', '.join(self.ranges)}; got {start!r}")

    def method(self, knobs: Mapping[str, float]) -> BoostMethod:
        if not isinstance(made := self.build(**knobs), BoostMethod):
            raise InputError(f"build must return a qb.BoostMethod, not {type(made).__name__}")
        return made

    def at_lowest(self) -> BoostMethod:
        return self.method({name: each.low for name, each in self.ranges.items()})

    def at_start(self) -> BoostMethod:
        """With the first of the `starts`, within the ranges; or else in the middle of those."""
        ranges = self.ranges.items()
        middle = {name: x.value((x.place(x.low) + x.place(x.high)) / 2) for name, x in ranges}
        start = self.starts[0] if self.starts else middle
        return self.method({name: x.value(x.place(x.within(start[name]))) for name, x in ranges})

    @functools.cached_property
    def knobs(self) -> Any:  # noqa: ANN401
        """The named tuple that holds them."""
        return collections.namedtuple("Knobs", self.ranges)  # type: ignore[misc]
