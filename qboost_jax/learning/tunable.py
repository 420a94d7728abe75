"""A method with a few knobs to search, and the limits that the search must keep."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.learning.bench import Shares
from qboost_jax.support.parts import Arrays

_REVENUE_WEIGHT = 0.001  # Between knobs of nearly equal welfare, those that earn more win.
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
        return float(min(max(found, self.low), self.high))

    def _scaled(self, value: float) -> float:
        return value if self.offset is None else math.log(value + self.offset)

    @property
    def _stride(self) -> float:
        return self.step or (self._scaled(self.high) - self._scaled(self.low)) / _STEPS_ACROSS or 1


def _range(name: str, given: Any) -> Range:  # noqa: ANN401
    if not str(name).isidentifier() or name.startswith("_") or name in _REPORTED:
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

    @functools.cached_property
    def knobs(self) -> Any:  # noqa: ANN401
        """The named tuple that holds them."""
        return collections.namedtuple("Knobs", self.ranges)  # type: ignore[misc]


class Limits(NamedTuple):
    """What fitting must keep to; None is no limit."""

    revenue_floor: float | None = None
    max_cost_rise: float | None = None

    def slacks(self, shares: Shares) -> tuple[float, float]:
        """By how much each limit is kept, up to 1; negative where it is broken."""
        floor, rise = self
        return (
            1 if floor is None else min(shares.safe_revenue - floor, 1),
            1 if rise is None else min(1 + rise - shares.safe_cost, 1),
        )


class Fit(NamedTuple):
    """Knobs, and their results on training days in each market."""

    knobs: Any  # a named tuple
    results: Sequence[Shares]
    limits: Limits = Limits()
    trials: int = 0  # that the search made

    @property
    def welfare(self) -> float:
        """As a share of the baseline's: halfway between the mean market and the worst."""
        each = [shares.welfare for shares in self.results]
        return float(np.mean(each) + min(each)) / 2

    @property
    def revenue(self) -> float:
        return min(shares.revenue for shares in self.results)

    @property
    def merit(self) -> float:
        return self.welfare + _REVENUE_WEIGHT * min(self.revenue, 2)

    @property
    def slacks(self) -> np.ndarray:
        """`[markets, limits]`."""
        return np.array([self.limits.slacks(shares) for shares in self.results])

    def rank(self, slack: float = 0.0) -> tuple[float, float]:
        """Keeping the limits with this much `slack` comes first, and then merit."""
        return min(float(self.slacks.min()), slack), self.merit

    def arrays(self) -> Arrays:
        """To store it."""
        return {name: np.array(getattr(self, name)) for name in ("knobs", "results", "trials")}

    @classmethod
    def of(cls, tunable: Tunable, limits: Limits, arrays: Arrays) -> "Fit":
        results = list(map(Shares._make, arrays["results"].tolist()))
        return cls(tunable.knobs(*arrays["knobs"].tolist()), results, limits, int(arrays["trials"]))

    def report(self) -> dict[str, object]:
        """For `results.json`."""
        floor_met, cost_met = (self.slacks.min(axis=0) >= 0).tolist()
        cost_rise = max(shares.cost for shares in self.results) - 1
        floor, most_rise = self.limits
        figures = (floor, self.revenue, floor_met, most_rise, cost_rise, cost_met, self.trials)
        return self.knobs._asdict() | dict(zip(_REPORTED, figures, strict=True))


#: Follow the knobs in a fit's report.
_REPORTED = (
    "revenue_floor", "training_revenue_share", "floor_met", "max_cost_rise", "training_cost_rise",
    "cost_limit_met", "trials",
)  # fmt: skip
