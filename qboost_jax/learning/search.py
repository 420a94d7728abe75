"""The one search for any method's knobs: the best objective within the limits, by simulation.

It tries the starts, and a step along any knob that they say nothing of. Then it fits a smooth
model of merit and of each limit's slack through all trials so far, and tries what the model likes
best near the leader, ever nearer.

Where a trial on all days of all markets would be dear, it plays the last few days, and is corrected
by the *anchors*: knobs that were also checked on all days. Only checked knobs are ever chosen.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.errors import InputError
from qboost_jax.learning.bench import FEWEST_DAYS, Bench, Shares
from qboost_jax.learning.fit import Fit
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.retuning_bench import RetuningBench
from qboost_jax.learning.surface import Surface
from qboost_jax.learning.tunable import Tunable

_log = logging.getLogger(__name__)

Knobs: TypeAlias = Any  # A named tuple.
AnyBench: TypeAlias = Bench | RetuningBench
_SLACKS = (0, 0.002, 0.006, 0.015, 0.04, 0.08, 0.16)  # To ask for, after more failed checks.
#: One for each stage, which begins with a check of the leader: the merit given up for each unit by
#: which a limit is missed. Low at first, or the search would settle for any setting that is safe.
_PRICES = (1.0, 3.0, 10.0)
_WORTH_A_CHECK, _HOPELESS = 0.001, 0.01  # Of merit.
#: In steps: how far from the leader the first and the last trial look. Rough trials stay further
#: apart, since near each other they differ by noise alone.
_RADII, _ROUGH_RADII = (3.0, 0.2), (3.0, 0.6)
_CANDIDATES = 2000
_APART = 0.1  # Candidates nearer to a trial than this share of the radius are dropped.
_AIM, _BRIDGE_AIM = 0.001, 0.004  # The slack that a trial is placed to have, and a bridge.
_BRIDGES = 3


def _figures(fit: Fit) -> list[float]:
    return [fit.merit, *fit.slacks.ravel()]


def _priced(figures: np.ndarray, price: float, aim: float = 0.0) -> np.ndarray:
    """The merit of each row, less what its worst slack lacks of `aim`."""
    return figures[:, 0] + price * np.minimum(figures[:, 1:].min(axis=1), aim)


class _Search:
    def __init__(
        self, tunable: Tunable, bench: AnyBench, baseline: BoostMethod, goal: Goal
    ) -> None:
        self.tunable, self.bench, self.baseline, self.goal = tunable, bench, baseline, goal
        self.is_exact = bench.is_exact and tunable.stand_in is None
        self.low, self.high = np.array([[*map(x.place, x[:2])] for x in tunable.ranges.values()]).T
        self.tried: dict[Knobs, list[Shares]] = {}
        self.checked: dict[Knobs, Fit] = {}
        self._surface: Surface | None = None  # Until the next trial or check.

    def at(self, place: Iterable[float]) -> Knobs:
        return self.tunable.knobs._make(
            x.value(p) for x, p in zip(self.tunable.ranges.values(), place, strict=True)
        )

    def place(self, knobs: Mapping[str, float]) -> list[float]:
        ranges = self.tunable.ranges.items()
        return [x.place(x.within(knobs[name])) for name, x in ranges]

    def starts(self, trials: int) -> list[Knobs]:
        places: Iterable = list(map(self.place, self.tunable.starts))
        if not places:
            from scipy.stats import qmc

            spread = qmc.Halton(len(self.low), scramble=False).random(max(trials // 3 - 1, 1))
            places = self.low + (self.high - self.low) * np.vstack([spread, spread[0] + 1])
        return list(dict.fromkeys(map(self.at, places)))[:trials]

    def play(self, knobs: Knobs, last: int = 0) -> list[Shares]:
        """On the `last` days, by the stand-in if there is one; or on all days."""
        stand_in, given = last and self.tunable.stand_in, knobs._asdict()
        try:
            method = stand_in(**given) if stand_in else self.tunable.method(given)
            return self.bench.compare(method, self.baseline, last)
        except InputError as error:
            at = ", ".join(f"{name}={value:g}" for name, value in given.items())
            raise InputError(f"in fitting, at {at}: {error}") from error

    def hopeless(self, knobs: Knobs) -> list[Shares] | None:
        """A guess from a few days, if those put it far behind a leader within the limits."""
        if not (self.tried and self.is_exact and len(self.bench.days) > 2 * FEWEST_DAYS):
            return None
        leader = max((Fit(*trial, self.goal) for trial in self.tried.items()), key=Fit.rank)
        if not leader.slacks.min() >= 0:
            return None
        glimpses = (self.play(x, FEWEST_DAYS) for x in (leader.knobs, knobs))
        guess = [*map(Shares.moved, leader.results, *glimpses)]
        return guess if self.goal.merit(guess) < leader.merit - _HOPELESS else None

    def add_trial(self, knobs: Knobs) -> None:
        self.tried[knobs] = self.hopeless(knobs) or self.play(knobs, self.bench.trial_days)
        self._surface = None

    def check(self, knobs: Knobs) -> Fit:
        if knobs not in self.checked:
            self.checked[knobs] = Fit(knobs, self.play(knobs), self.goal)
            self._surface = None
        return self.checked[knobs]

    def places(self, settings: Iterable[Knobs]) -> np.ndarray:
        return np.array([self.place(knobs._asdict()) for knobs in settings])

    def estimates(self) -> list[Fit]:
        """Of every trial, for all days. The nearer an anchor, the more it corrects."""
        if self.is_exact:
            return [Fit(*trial, self.goal) for trial in self.tried.items()]
        ends = np.array([[x.results, self.tried[knobs]] for knobs, x in self.checked.items()])
        gaps = ((self.places(self.tried)[:, None] - self.places(self.checked)) ** 2).sum(axis=2)
        fits = []
        for (knobs, rough), gap in zip(self.tried.items(), gaps, strict=True):
            whole, part = (map(Shares._make, x) for x in np.average(ends, 0, 1 / (gap + 1e-12)))
            fits.append(Fit(knobs, [*map(Shares.moved, whole, part, rough)], self.goal))
        return fits

    def surface(self) -> Surface:
        """Of merit and of each slack, through the trials."""
        if self._surface is None:
            figures, free = np.array([*map(_figures, self.estimates())]), self.low < self.high
            self._surface = Surface(self.places(self.tried), figures, free, not self.is_exact)
        return self._surface

    def standings(self) -> np.ndarray:
        """The figures of each trial, without its luck. A check saves another, and counts so."""
        figures = self.surface().smoothed.copy()
        for row, knobs in zip(figures, self.tried, strict=True):
            if knobs in self.checked and not self.is_exact:
                row[:] = _figures(self.checked[knobs])
                row[0] += _WORTH_A_CHECK
        return figures

    def leader(self, price: float) -> Knobs:
        if self.is_exact:
            return self.safest()
        return list(self.tried)[np.argmax(_priced(self.standings(), price))]

    def safest(self, slack: float = 0.0) -> Knobs:
        """Keeping the limits comes first: with this much `slack`, unless a check has shown it."""
        figures = self.standings()
        least = figures[:, 1:].min(axis=1)
        shown = np.array([knobs in self.checked for knobs in self.tried]) & (least >= 0)
        kept = np.where(shown, slack, np.minimum(least, slack))
        return list(self.tried)[np.lexsort((-figures[:, 0], -kept))[0]]

    def next_trial(self, leader: Knobs, radius: float, rng: np.random.Generator) -> Knobs:
        """Until the trials span every knob that can move, there is no model, and any will do."""
        free = max(np.sum(self.low < self.high), 1)
        moves = rng.normal(0, radius / free**0.5, (_CANDIDATES, len(self.low)))
        near = np.clip(self.places([leader]) + moves, self.low, self.high)
        gaps = np.linalg.norm(near[:, None] - self.places(self.tried), axis=2).min(axis=1)
        fresh = near[gaps >= min(_APART * radius, gaps.max())]
        if not (surface := self.surface()).is_known:
            return self.at(fresh[0])
        return self.at(fresh[np.argmax(_priced(surface.at(fresh), _PRICES[-1], _AIM))])

    def probes(self, leader: Knobs) -> list[Knobs]:
        """A step along each knob that the model could not learn of, or that is at its bound."""
        start = np.array(self.place(leader._asdict()))
        spread = np.ptp(self.places(self.tried), axis=0)
        unknown = (spread == 0) | (start <= self.low) | (start >= self.high)
        steps = np.diag(np.where(start - self.low < self.high - start, 1, -1))[unknown]
        probes = (self.at(np.clip(start + step, self.low, self.high)) for step in steps)
        return [knobs for knobs in probes if knobs not in self.tried]

    def unless_no_better(self, fits: list[Fit], off: Mapping[str, float]) -> list[Fit]:
        """Those that beat the knobs `off`, or else that. Extra revenue is no reason to lose."""
        plain = no_boost().replace(uses_quality=self.tunable.method(off).uses_quality)
        idle = Fit(self.tunable.knobs(**off), self.bench.compare(plain, self.baseline), self.goal)

        def rank(fit: Fit) -> tuple[float, float]:
            return fit._replace(goal=self.goal._replace(gives_back=0.0)).rank()

        return [fit for fit in fits if rank(fit) > rank(idle)] or [idle]

    def confirm(self) -> None:
        """Checks the best trial, until that is one whose check it knows."""
        failed = 0
        for _ in _SLACKS:
            if (knobs := self.safest(_SLACKS[failed])) in self.checked:
                break
            failed += self.check(knobs).slacks.min() < 0

    def bridge(self) -> None:
        """Checks between the best safe check and a better one that failed, at the likely limit."""
        safe = max(self.checked.values(), key=Fit.rank)
        room, gain, place = safe.slacks - _BRIDGE_AIM, 2 * _WORTH_A_CHECK, None
        for fit in self.checked.values():
            if not (broken := fit.slacks < 0).any() or (room[broken] <= 0).any():
                continue
            share = np.min(room[broken] / (safe.slacks - fit.slacks)[broken])
            if (more := share * (fit.merit - safe.merit)) > gain:
                gain, place = more, [1 - share, share] @ self.places([safe.knobs, fit.knobs])
        if place is not None:
            self.check(self.at(place))

    def best(self, trials: int) -> Fit:
        for knobs in self.starts(trials):
            self.add_trial(knobs)
        self.check(next(iter(self.tried)))  # The first anchor. It is free where trials are exact.
        for knobs in self.probes(self.leader(_PRICES[0]))[: trials - len(self.tried)]:
            self.add_trial(knobs)
        rng = np.random.default_rng(self.bench.seed)
        radii = np.geomspace(*_RADII if self.is_exact else _ROUGH_RADII, trials - len(self.tried))
        for price, stage in zip(_PRICES, np.array_split(radii, len(_PRICES)), strict=True):
            self.check(self.leader(price))
            for radius in stage:
                self.add_trial(self.next_trial(self.leader(price), radius, rng))
        self.confirm()
        tried = tuple(self.estimates())
        for _ in range(0 if self.is_exact else _BRIDGES):
            self.bridge()
        fits = list(self.checked.values())
        if (off := self.tunable.off) is not None:
            fits = self.unless_no_better(fits, off)
        return max(fits, key=Fit.rank)._replace(tried=tried, days=len(self.bench.days))


def search(
    tunable: Tunable, bench: AnyBench, baseline: BoostMethod, goal: Goal, trials: int
) -> Fit:
    """The most merit within the limits in every market; failing that, the nearest to them."""
    if len({jax.tree.structure(tunable.at_lowest()) for _ in range(2)}) > 1:
        _log.warning(
            "a Tunable's build makes new functions, so each trial is compiled again. To be much "
            "faster, define them once and give the knobs as the method's params"
        )
    return _Search(tunable, bench, baseline, goal).best(trials)
