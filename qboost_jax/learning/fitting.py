"""Fits a method's few settings by simulation on training days.

Simulation, unlike a gradient, sees how bidders and budgets react to a boost or a reserve.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.learning.scores import accounts
from qboost_jax.learning.threads import in_pairs
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day

#: Multiples of `v + q`, in units that make 1 as large as a truthful bid.
_STRENGTHS = (0.0, 0.5, 2.0, 8.0, 32.0, 128.0)
_STRONGEST = 512.0
#: A reserve of exactly the value would turn truthful bids away by rounding.
HIGHEST_RESERVE = 0.999
_RESERVES = ((0.0, 0.0), (0.5, 0.0), (0.9, 0.0), (0.3, 1.0), (0.7, 1.0), (1.0, 1.0))  # With blends.
_REFINEMENTS = 24
_REVENUE_WEIGHT = 0.001  # Between settings of nearly equal welfare, the one that earns more wins.
_OFFSET = 0.2  # Strength is searched on a log scale, shifted so that it reaches 0.
_DESCENTS = tuple(itertools.product((0.004, 0.008, 0.016, 0.032), (0.7, 0.85, 1.0)))


class Bench:
    """A market and some training days to try methods on."""

    def __init__(self, market: Market, days: Sequence[Packed]) -> None:
        self.market, self.days = market, days
        self.welfare, self.revenue = self.play(no_boost())

    def play(self, method: BoostMethod) -> tuple[np.ndarray, np.ndarray]:
        """Each day's welfare and revenue."""

        def one_day(day: Packed) -> tuple[float, float]:
            totals = accounts(self.market, day, settle_day(self.market, method, day))
            return totals.welfare, totals.revenue

        welfare, revenue = np.transpose(in_pairs(one_day, self.days))
        return welfare, revenue

    @property
    def bid_unit(self) -> float:
        """The multiple of value that is as large as a truthful bid."""
        return 1.0 if self.market.money_units else float(np.mean(self.days[0].terms.cpas))


class Trial(NamedTuple):
    """Knobs and their results on training days, as shares of no boost's."""

    knobs: Knobs
    welfare: float
    revenue: float
    safe_revenue: float  # less a margin for unseen days

    @property
    def merit(self) -> float:
        return self.welfare + _REVENUE_WEIGHT * min(self.revenue, 2)

    def report(self, floor: float | None) -> dict[str, object]:
        """For `results.json`."""
        met = floor is None or self.safe_revenue >= floor
        on_training_days = {"training_revenue_share": self.revenue, "floor_met": met}
        return {**self.knobs._asdict(), "revenue_floor": floor, **on_training_days}


class KnobSearch:
    """Searches a grid of knobs, then around the best for each floor. Floors share their trials.

    Args:
      build: makes the method with given knobs.
      unit: the strength at which its boosts are about as large as a truthful bid.
      max_reserve: the highest reserve to try, as a share of value.
    """

    def __init__(
        self, bench: Bench, build: Callable[[Knobs], BoostMethod], unit: float, max_reserve: float
    ) -> None:
        self.bench, self.build, self.unit, self.max_reserve = bench, build, unit, max_reserve
        self.trials: list[Trial] = []
        for strength, (reserve, blend) in itertools.product(_STRENGTHS, _RESERVES):
            self._try(Knobs(strength * unit, min(reserve, max_reserve), blend))

    def _try(self, knobs: Knobs) -> None:
        knobs = knobs if knobs.reserve else knobs._replace(blend=0.0)
        if any(trial.knobs == knobs for trial in self.trials):
            return
        welfare, revenue = self.bench.play(self.build(knobs))
        base = self.bench.revenue
        share, margin = 1.0, 0.0
        if base.any():
            share = revenue.sum() / base.sum()
            if len(base) > 1:
                # The standard error of the gap between these days' share and as many others'.
                margin = (
                    np.std(revenue - share * base, ddof=1) / base.mean() * (2 / len(base)) ** 0.5
                )
        gain = welfare.sum() / max(self.bench.welfare.sum(), 1e-30)
        self.trials.append(Trial(knobs, float(gain), float(share), float(share - margin)))

    def _place(self, trial: Trial) -> np.ndarray:
        """Coordinates in which a step of 1 is large for every knob."""
        strength, reserve, blend = trial.knobs
        return np.array([np.log(strength / self.unit + _OFFSET), reserve / 0.2, blend / 0.5])

    def _try_place(self, place: np.ndarray) -> None:
        strength = np.clip(np.exp(place[0]) - _OFFSET, 0, _STRONGEST) * self.unit
        reserve, blend = np.clip(place[1:] * [0.2, 0.5], 0, [self.max_reserve, 1])
        self._try(Knobs(*(float(f"{x:.4g}") for x in (strength, reserve, blend))))

    def _towards_floor(self, floor: float, used: set[tuple[int, int]]) -> np.ndarray | None:
        """Between a trial above the floor and a better one below it, where they would meet it."""
        merit, revenue = np.transpose([(t.merit, t.safe_revenue - floor) for t in self.trials])
        places = np.array([self._place(trial) for trial in self.trials])
        best_promise, choice = merit[revenue >= 0].max(initial=-np.inf), None
        so_far = best_promise
        for a, b in itertools.product(np.flatnonzero(revenue > 0), np.flatnonzero(revenue < 0)):
            share = 0.95 * revenue[a] / (revenue[a] - revenue[b])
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

    def best(self, floor: float | None) -> Trial:
        """The most welfare that keeps `floor` of no boost's revenue; failing that, the nearest."""
        wanted = -1.0 if floor is None else floor

        def leader() -> Trial:
            return max(self.trials, key=lambda t: (min(t.safe_revenue, wanted), t.merit))

        rng, used = np.random.default_rng(int(self.bench.market.seed)), set[tuple[int, int]]()
        rounds = _REFINEMENTS if floor is not None else _REFINEMENTS // 2
        for radius in np.geomspace(1, 0.2, rounds):
            self._try_place(self._place(leader()) + radius * rng.normal(size=3))
            if (place := self._towards_floor(wanted, used)) is not None:
                self._try_place(place)
        return leader()


def traffic_profile(days: Iterable[Day]) -> np.ndarray:
    """The share of impressions gone by at each tick boundary, over `days`."""
    counts = np.sum([day.counts for day in days], axis=0)
    return (np.append(0, counts.cumsum()) / counts.sum()).astype(np.float32)


def fit_descent(bench: Bench, profile: np.ndarray) -> Descent:
    """The step size and starting multiplier with which `dual` gives the most welfare."""
    knobs = Knobs(strength=32 * bench.bid_unit)
    candidates = [Descent(jnp.asarray(profile), *setting) for setting in _DESCENTS]
    return max(candidates, key=lambda descent: bench.play(dual(descent, knobs))[0].sum())
