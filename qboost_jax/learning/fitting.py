"""Fits a method's few settings by simulation on training days.

Simulation, unlike a gradient, sees how bidders and budgets react to a boost or a reserve.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.learning.scores import accounts
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day

#: Multiples of `v + q`, in units that make 1 as large as a truthful bid.
_STRENGTHS = (0.0, 0.5, 2.0, 8.0, 32.0, 128.0)
_STRONGEST = 512.0
#: (reserve, blend). A reserve of exactly 1 would turn truthful bids away by rounding.
_HIGHEST_RESERVE = 0.999
_RESERVES = ((0.0, 0.0), (0.5, 0.0), (0.9, 0.0), (0.3, 1.0), (0.7, 1.0), (_HIGHEST_RESERVE, 1.0))
_REFINEMENTS = 36
_REVENUE_WEIGHT = 0.001  # Between settings of nearly equal welfare, the one that earns more wins.
_SHORTFALL_WEIGHT = 0.3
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

        # Small days leave a core idle. Sharded ones must keep their collectives in order.
        first, *rest = self.days
        with ThreadPoolExecutor(2 if jax.device_count() == 1 else 1) as pool:
            welfare, revenue = np.transpose([one_day(first), *pool.map(one_day, rest)])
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


class KnobSearch:
    """Searches a grid of knobs, then around the best for each floor. Floors share their trials.

    Args:
      build: makes the method with given knobs.
      unit: the strength at which its boosts are about as large as a truthful bid.
    """

    def __init__(self, bench: Bench, build: Callable[[Knobs], BoostMethod], unit: float) -> None:
        self.bench, self.build, self.unit = bench, build, unit
        self.trials: list[Trial] = []
        for strength, (reserve, blend) in itertools.product(_STRENGTHS, _RESERVES):
            self._try(Knobs(strength * unit, reserve, blend))

    def _try(self, knobs: Knobs) -> None:
        welfare, revenue = self.bench.play(self.build(knobs))
        base = self.bench.revenue
        share, margin = 1.0, 0.0
        if base.any():
            share = revenue.sum() / base.sum()
            if len(base) > 1:
                # The standard error of the gap between these days' share and as many others'.
                margin = np.std(revenue - share * base, ddof=1) / base.mean() * (2 / len(base)) ** 0.5
        gain = welfare.sum() / max(self.bench.welfare.sum(), 1e-30)
        self.trials.append(Trial(knobs, float(gain), float(share), float(share - margin)))

    def best(self, floor: float | None) -> Trial:
        """The most welfare that keeps `floor` of no boost's revenue; failing that, the nearest."""
        wanted = -np.inf if floor is None else floor

        def promise(trial: Trial) -> float:
            return trial.merit - _SHORTFALL_WEIGHT * max(wanted - trial.safe_revenue, 0)

        rng = np.random.default_rng(int(self.bench.market.seed))
        for radius in np.geomspace(1, 0.15, _REFINEMENTS // (3 if floor is None else 1)):
            strength, reserve, blend = map(float, max(self.trials, key=promise).knobs)
            moves = radius * rng.normal(size=3)
            shifted = (strength / self.unit + 0.2) * np.exp(0.8 * moves[0]) - 0.2
            self._try(
                Knobs(
                    self.unit * float(np.clip(shifted, 0, _STRONGEST)),
                    float(np.clip(reserve + 0.15 * moves[1], 0, _HIGHEST_RESERVE)),
                    float(np.clip(blend + 0.4 * moves[2], 0, 1)),
                )
            )
        return max(self.trials, key=lambda t: (min(t.safe_revenue, wanted), t.merit))


def traffic_profile(days: Iterable[Day]) -> np.ndarray:
    """The share of impressions gone by at each tick boundary, over `days`."""
    counts = np.sum([day.counts for day in days], axis=0)
    return (np.append(0, counts.cumsum()) / counts.sum()).astype(np.float32)


def fit_descent(bench: Bench, profile: np.ndarray) -> Descent:
    """The step size and starting multiplier with which `dual` gives the most welfare."""
    knobs = Knobs(strength=32 * bench.bid_unit)
    candidates = [Descent(jax.numpy.asarray(profile), *setting) for setting in _DESCENTS]
    return max(candidates, key=lambda descent: bench.play(dual(descent, knobs))[0].sum())
