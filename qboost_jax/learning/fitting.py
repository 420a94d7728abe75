"""Fits a method's few settings in one market, by simulation on training days."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.learning.bench import Bench, Limits, Shares
from qboost_jax.market.traffic import Day
from qboost_jax.support.threads import side_by_side

#: Multiples of `v + q`, in units that make 1 as large as a truthful bid.
_STRENGTHS = (0.0, 0.5, 2.0, 8.0, 32.0, 128.0)
_STRONGEST = 512.0
#: A reserve of exactly the value would turn truthful bids away by rounding.
HIGHEST_RESERVE = 0.999
_RESERVES = ((0.0, 0.0), (0.5, 0.0), (0.9, 0.0), (0.3, 1.0), (0.7, 1.0), (1.0, 1.0))  # With blends.
_REFINEMENTS = 24
_REVENUE_WEIGHT = 0.001  # Between settings of nearly equal welfare, the one that earns more wins.
_GLIMPSE_DAYS = 3
_HOPELESS = 0.003  # Of no boost's welfare: more than revenue's weight could make up.
_OFFSET = 0.2  # Strength is searched on a log scale, shifted so that it reaches 0.
_DESCENTS = tuple(itertools.product((0.004, 0.008, 0.016, 0.032), (0.7, 0.85, 1.0)))
#: With candidate lists budgets are smaller and wins rarer, so the best can lie further out.
_WIDE_DESCENTS = tuple(itertools.product((0.008, 0.016, 0.032, 0.064), (0.4, 0.55, 0.7, 0.85, 1.0)))


class Trial(NamedTuple):
    """Knobs and their results on training days, as shares of no boost's."""

    knobs: Knobs
    shares: Shares
    limits: Limits = Limits()

    @property
    def welfare(self) -> float:
        return self.shares.welfare

    @property
    def revenue(self) -> float:
        return self.shares.revenue

    @property
    def safe_revenue(self) -> float:
        return self.shares.safe_revenue

    @property
    def merit(self) -> float:
        return self.welfare + _REVENUE_WEIGHT * min(self.revenue, 2)

    def rank(self, limits: Limits) -> tuple[float, float]:
        """Keeping the limits comes first, and then merit."""
        return min(*limits.slacks(self.shares), 0), self.merit

    def report(self, floor: float | None = None) -> dict[str, object]:
        """For `results.json`; against another `floor`, if one is given."""
        limits = self.limits if floor is None else self.limits._replace(revenue_floor=floor)
        return self.knobs._asdict() | limits.report([self.shares])


def _hopeless(leads: np.ndarray) -> bool:
    """Whether a setting trails on every day, by more than the days differ."""
    return bool(leads.max() + np.ptp(leads) < -_HOPELESS)


class KnobSearch:
    """Searches a grid of knobs, then around the best for each floor. Floors share their trials.

    A setting first plays a few days. It plays the rest only once it might steer the search.

    Args:
      build: makes the method with given knobs.
      unit: the strength at which its boosts are about as large as a truthful bid.
      max_reserve: the highest reserve to try, as a share of value.
    """

    def __init__(
        self, bench: Bench, build: Callable[[Knobs], BoostMethod], unit: float, max_reserve: float
    ) -> None:
        self.bench, self.build, self.unit, self.max_reserve = bench, build, unit, max_reserve
        self._glimpses: dict[Knobs, np.ndarray] = {}  # Welfare over no boost's, on a few days.
        self._finished: dict[Knobs, Trial] = {}
        grid = itertools.product(_STRENGTHS, _RESERVES)
        self._try(
            *(Knobs(s * unit, min(reserve, max_reserve), blend) for s, (reserve, blend) in grid)
        )

    @property
    def trials(self) -> list[Trial]:
        """Those that played all days, in the order in which they were first tried."""
        return [self._finished[knobs] for knobs in self._glimpses if knobs in self._finished]

    def _try(self, *settings: Knobs) -> None:
        def glimpse(method: BoostMethod) -> np.ndarray:
            welfare = self.bench.play(method, _GLIMPSE_DAYS)[0].welfare
            return welfare / (self.bench.base[0].welfare.mean() or 1)

        plain = (knobs if knobs.reserve else knobs._replace(blend=0.0) for knobs in settings)
        new = [knobs for knobs in dict.fromkeys(plain) if knobs not in self._glimpses]
        at_once = 2 if self.bench.days[-1].day.is_small else 1  # Each plays several days at once.
        seen = side_by_side(glimpse, map(self.build, new), at_once)
        self._glimpses.update(zip(new, seen, strict=True))

    def _leader(self, limits: Limits) -> Trial:
        return max(self.trials, key=lambda trial: trial.rank(limits))

    def _finish_contenders(self, limits: Limits) -> None:
        """Plays all days for every setting that the search may now depend on."""
        while True:
            trials = self.trials
            leader = self._leader(limits) if trials else None
            waiting = [knobs for knobs in self._glimpses if knobs not in self._finished]
            # Where a limit binds, a poor setting may be the nearest to it, or show the way to it.
            if leader and leader.rank(limits) >= (0, max(trial.merit for trial in trials)):
                ahead = self._glimpses[leader.knobs]
                waiting = [k for k in waiting if not _hopeless(self._glimpses[k] - ahead)]
            if not waiting:
                return
            knobs = max(waiting, key=lambda knobs: self._glimpses[knobs].mean())
            self._finished[knobs] = Trial(knobs, self.bench.compare(self.build(knobs))[0])

    def _place(self, trial: Trial) -> np.ndarray:
        """Coordinates in which a step of 1 is large for every knob."""
        strength, reserve, blend = trial.knobs
        return np.array([np.log(strength / self.unit + _OFFSET), reserve / 0.2, blend / 0.5])

    def _try_place(self, place: np.ndarray) -> None:
        strength = np.clip(np.exp(place[0]) - _OFFSET, 0, _STRONGEST) * self.unit
        reserve, blend = np.clip(place[1:] * [0.2, 0.5], 0, [self.max_reserve, 1])
        self._try(Knobs(*(float(f"{x:.4g}") for x in (strength, reserve, blend))))

    def _towards_limits(self, limits: Limits, used: set[tuple[int, int]]) -> np.ndarray | None:
        """Between a trial within the limits and a better one past them, right at the limits."""
        merit, slack = np.transpose([(t.merit, min(limits.slacks(t.shares))) for t in self.trials])
        places = np.array([self._place(trial) for trial in self.trials])
        best_promise, choice = merit[slack >= 0].max(initial=-np.inf), None
        so_far = best_promise
        for a, b in itertools.product(np.flatnonzero(slack > 0), np.flatnonzero(slack < 0)):
            share = 0.95 * slack[a] / (slack[a] - slack[b])
            gain = merit[a] + share * (merit[b] - merit[a]) - so_far
            # A straight line between distant trials is a poor guess.
            promise = so_far + gain / (1 + np.sum((places[a] - places[b]) ** 2))
            if promise > best_promise and (a, b) not in used:
                best_promise, choice = promise, (a, b, share)
        if choice is None:
            return None
        a, b, share = choice
        used.add((int(a), int(b)))
        return places[a] + share * (places[b] - places[a])

    def best(self, limits: Limits) -> Trial:
        """The most welfare within the limits; failing that, the nearest to them."""
        rng, used = np.random.default_rng(int(self.bench.markets[0].seed)), set[tuple[int, int]]()
        rounds = _REFINEMENTS if limits != Limits() else _REFINEMENTS // 2
        self._finish_contenders(limits)
        for radius in np.geomspace(1, 0.2, rounds):
            self._try_place(self._place(self._leader(limits)) + radius * rng.normal(size=3))
            self._finish_contenders(limits)
            if (place := self._towards_limits(limits, used)) is not None:
                self._try_place(place)
                self._finish_contenders(limits)
        return self._leader(limits)._replace(limits=limits)


def traffic_profile(days: Iterable[Day]) -> np.ndarray:
    """The share of impressions gone by at each tick boundary, over `days`."""
    counts = np.sum([day.counts for day in days], axis=0)
    return (np.append(0, counts.cumsum()) / counts.sum()).astype(np.float32)


def fit_descent(bench: Bench, profile: np.ndarray) -> Descent:
    """The step size and starting multiplier with which `dual` gives the most welfare."""
    knobs = Knobs(strength=32 * bench.bid_unit)
    settings = _WIDE_DESCENTS if bench.days[0].day.candidates else _DESCENTS
    descents = [Descent(jnp.asarray(profile), *setting) for setting in settings]
    return max(descents, key=lambda descent: bench.play(dual(descent, knobs))[0].welfare.sum())
