"""Fits the robust rule's knobs in many markets at once, keeping the limits in every one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.boosts.resolve import Outlook, resolve
from qboost_jax.learning.bench import Bench, Limits, Shares

#: Without a floor the rule would go flat, and bidders who want profit would stop paying.
DEFAULT_FLOOR = 0.95
#: The margin, in standard errors: more than other methods', since several limits bind at once.
CAUTION = 1.5
_SEARCH_DAYS, _TRIALS, _CHECKS = 3, 22, 4
_OFFSET = 0.2  # Strength is searched on a log scale, shifted so that it reaches 0.
_LOWEST = RampKnobs(0.0, 0.5, 0.0, 0.0, 0.0, 0.4, 0.0)
_HIGHEST = RampKnobs(512.0, 4.0, 4.0, 1.0, 1.0, 1.2, 1.0)
_STEPS = RampKnobs(0.6, 0.12, 0.15, 0.07, 0.2, 0.03, 0.08)  # Strength's is in logs.
_NO_BOOST = RampKnobs(strength=0.0, soft_floor=0.0)
#: The search goes on from the better of these. The second suits a μ with no allowance for errors.
_STARTS = (RampKnobs(), RampKnobs(firm_free=0.08, blend=0.32))
#: More starts, for when those are far from the limits: ever gentler, and cheaper.
_OTHER_STARTS = (
    RampKnobs(4.0, 1.3, 0.7, 0.0, 0.2, blend=0.2),
    RampKnobs(2.0, 1.5, 1.15, 0.0, 0.2),
    RampKnobs(0.5, 1.2, 0.6, 0.0, 0.3, blend=0.2),
    RampKnobs(0.15, 1.2, 0.5, 0.0, 0.3, blend=0.1),
)
_FAR = 0.02
_WIDER = 0.002  # More slack to ask for after each failed check.
_HORIZONS, _OVERRATINGS = (0.0, 0.02, 0.05, 0.1, 0.3, 1.0), (1.0, 1.04, 1.08, 1.12)
_WORST_CASE_WEIGHT = 0.5
_PENALTY = 2.0  # Welfare given up per unit of a broken limit, in choosing a start.


class RobustTrial(NamedTuple):
    """Knobs, and their results on training days in each market."""

    knobs: RampKnobs
    results: list[Shares]
    limits: Limits

    @property
    def merit(self) -> float:
        """Welfare as a share of no boost's: a blend of the mean market and the worst."""
        welfare = [shares.welfare for shares in self.results]
        return float(np.mean(welfare) + _WORST_CASE_WEIGHT * (min(welfare) - np.mean(welfare)))

    @property
    def slacks(self) -> np.ndarray:
        return np.minimum(np.ravel([self.limits.slacks(shares) for shares in self.results]), 1)

    @property
    def shortfall(self) -> float:
        return float(max(-self.slacks.min(), 0))

    def rank(self, slack: float = 0.0) -> tuple[float, float]:
        """Keeping the limits with this much `slack` comes first, and then merit."""
        return min(float(self.slacks.min()), slack), self.merit

    def report(self) -> dict[str, object]:
        """For `results.json`."""
        return self.knobs._asdict() | self.limits.report(self.results)


def _place(knobs: RampKnobs) -> np.ndarray:
    """Coordinates in which a step of 1 is large for every knob."""
    return np.array([np.log(knobs.strength + _OFFSET), *knobs[1:]]) / np.array(_STEPS)


def _knobs(place: np.ndarray) -> RampKnobs:
    level, *rest = place * np.array(_STEPS)
    inside = np.clip([np.exp(level) - _OFFSET, *rest], np.array(_LOWEST), np.array(_HIGHEST))
    return RampKnobs(*(round(float(x), 4) for x in inside))


def _corrected(rough: Shares, rough_anchor: Shares, anchor: Shares) -> Shares:
    """Results on a few days, moved by as much as the anchor's are from those on all days."""
    welfare, revenue, _, cost, _ = np.subtract(rough, rough_anchor)
    return Shares(*np.add(anchor, [welfare, revenue, revenue, cost, cost]).tolist())


class RobustSearch:
    """A derivative-free search under constraints (SciPy's COBYQA). Limits share their trials.

    A trial plays only the last few days, and is corrected by an *anchor*: knobs that were also
    checked on all days. Only checked knobs are ever chosen.

    Args:
      build: makes the method with given knobs.
      truthful: keeps the soft floor at 0.
      stand_in: makes a cheaper method to play the trials. The anchor corrects for that too.
    """

    def __init__(
        self,
        bench: Bench,
        build: Callable[[RampKnobs], BoostMethod],
        truthful: bool = False,
        stand_in: Callable[[RampKnobs], BoostMethod] | None = None,
    ) -> None:
        self.bench, self.build, self.truthful = bench, build, truthful
        self.stand_in = stand_in or build
        unchanged = [Shares(1.0, 1.0, 1.0, 1.0, 1.0)] * len(bench.markets)
        self.tried: dict[RampKnobs, list[Shares]] = {}
        self.checked: dict[RampKnobs, list[Shares]] = {_NO_BOOST: unchanged}

    def _allowed(self, knobs: RampKnobs) -> RampKnobs:
        return knobs._replace(soft_floor=0.0) if self.truthful else knobs

    def _try(self, knobs: RampKnobs) -> list[Shares]:
        if knobs not in self.tried:
            self.tried[knobs] = self.bench.compare(self.stand_in(knobs), _SEARCH_DAYS)
        return self.tried[knobs]

    def _check(self, knobs: RampKnobs) -> list[Shares]:
        if knobs not in self.checked:
            more = len(self.bench.days) > _SEARCH_DAYS or self.stand_in is not self.build
            self.checked[knobs] = (
                self.bench.compare(self.build(knobs)) if more else self._try(knobs)
            )
        return self.checked[knobs]

    def _estimate(self, knobs: RampKnobs, anchor: RampKnobs, limits: Limits) -> RobustTrial:
        results = map(_corrected, self._try(knobs), self._try(anchor), self._check(anchor))
        return RobustTrial(knobs, list(results), limits)

    def _best_start(self, starts: Sequence[RampKnobs], limits: Limits) -> RobustTrial:
        allowed = list(map(self._allowed, starts))
        trials = [self._estimate(knobs, allowed[0], limits) for knobs in allowed]
        return max(trials, key=lambda trial: trial.merit - _PENALTY * trial.shortfall)

    def _explore(self, start: RampKnobs, limits: Limits, trials: int) -> None:
        lowest, highest = _place(_LOWEST), _place(self._allowed(_HIGHEST))
        free = highest > lowest

        def at(moved: np.ndarray) -> RobustTrial:
            place = _place(start)
            place[free] = moved
            return self._estimate(_knobs(place), start, limits)

        optimize.minimize(
            lambda moved: -100 * at(moved).merit,
            _place(start)[free],
            method="COBYQA",
            bounds=optimize.Bounds(lowest[free], highest[free]),
            constraints=optimize.NonlinearConstraint(lambda x: 100 * at(x).slacks, 0, np.inf),
            options={"maxfev": trials, "final_tr_radius": 0.1},
        )

    def best(self, limits: Limits) -> RobustTrial:
        """The most merit within the limits in every market; failing that, the nearest."""
        if limits.revenue_floor is None:
            limits = limits._replace(revenue_floor=DEFAULT_FLOOR)
        start, budget = self._best_start(_STARTS, limits), _TRIALS
        if start.shortfall > _FAR:
            start, budget = self._best_start((*_STARTS, *_OTHER_STARTS), limits), 2 * _TRIALS
        anchor = start.knobs
        self._explore(anchor, limits, budget)
        for misses in range(_CHECKS):
            trials = [self._estimate(knobs, anchor, limits) for knobs in self.tried]
            anchor = max(trials, key=lambda trial: trial.rank(misses * _WIDER)).knobs
            if not RobustTrial(anchor, self._check(anchor), limits).shortfall:
                break
        trials = [RobustTrial(knobs, results, limits) for knobs, results in self.checked.items()]
        return max(trials, key=RobustTrial.rank)


def fit_outlook(bench: Bench, descent: Descent) -> Outlook:
    """`resolve`'s own two settings, one after the other, for the most merit."""

    def merit(outlook: Outlook) -> float:
        method = resolve(descent, outlook, bench.markets[0].auction, RampKnobs())
        return RobustTrial(RampKnobs(), bench.compare(method, _SEARCH_DAYS), Limits()).merit

    has_horizon = bench.days[0].day.candidates is None
    horizon, _ = max(map(Outlook, _HORIZONS), key=merit) if has_horizon else Outlook()
    return max((Outlook(horizon, factor) for factor in _OVERRATINGS), key=merit)
