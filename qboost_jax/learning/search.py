"""The one search for any method's knobs: the best objective within the limits, by simulation.

It tries the starts, and a step along any knob that they say nothing of. Then it fits a smooth
model of merit and of each limit's slack through all trials so far, and tries what the model likes
best near the leader, ever nearer.

Where a trial on all days of all markets would be dear, it plays the last few days, and is corrected
by an *anchor*: knobs that were also checked on all days. Only checked knobs are ever chosen.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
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
from qboost_jax.learning.tunable import Tunable

_log = logging.getLogger(__name__)

Knobs: TypeAlias = Any  # A named tuple.
AnyBench: TypeAlias = Bench | RetuningBench
_SLACKS = (0, 0.002, 0.006, 0.015, 0.04, 0.08, 0.16)  # To ask for, after more failed checks.
_STAGES = 3  # Each begins with a check of the leader, which becomes the anchor.
_HOPELESS = 0.01  # Of merit.
_RADII = (3.0, 0.2)  # In steps: how far from the leader the first and the last trial look.
_CANDIDATES = 2000
_APART = 0.1  # Candidates nearer to a trial than this share of the radius are dropped.
_PENALTY, _AIM = 10.0, 0.001  # Merit given up per unit of slack that the model has under the aim.


def _most_promising(places: np.ndarray, fits: Sequence[Fit], candidates: np.ndarray) -> np.ndarray:
    """Until the trials span every knob that can move, there is no model, and any will do."""
    from scipy.interpolate import RBFInterpolator

    free = np.ptp(candidates, axis=0) > 0
    if not free.any() or np.linalg.matrix_rank((places - places[0])[:, free]) < free.sum():
        return candidates[0]
    known = [[fit.merit, *fit.slacks.ravel()] for fit in fits]
    merit, *slacks = RBFInterpolator(places[:, free], known, smoothing=1e-6)(candidates[:, free]).T
    return candidates[np.argmax(merit + _PENALTY * np.minimum(np.min(slacks, axis=0), _AIM))]


class _Search:
    def __init__(
        self, tunable: Tunable, bench: AnyBench, baseline: BoostMethod, goal: Goal
    ) -> None:
        self.tunable, self.bench, self.baseline, self.goal = tunable, bench, baseline, goal
        self.is_exact = bench.is_exact and tunable.stand_in is None
        self.low, self.high = np.array([[*map(x.place, x[:2])] for x in tunable.ranges.values()]).T
        self.tried: dict[Knobs, list[Shares]] = {}
        self.checked: dict[Knobs, Fit] = {}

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

    def check(self, knobs: Knobs) -> Fit:
        if knobs not in self.checked:
            self.checked[knobs] = Fit(knobs, self.play(knobs), self.goal)
        return self.checked[knobs]

    def estimates(self, anchor: Knobs) -> list[Fit]:
        """Of every trial, for all days."""
        ends = self.check(anchor).results, self.tried[anchor]
        return [
            Fit(knobs, rough if self.is_exact else [*map(Shares.moved, *ends, rough)], self.goal)
            for knobs, rough in self.tried.items()
        ]

    def next_trial(self, fits: list[Fit], radius: float, rng: np.random.Generator) -> Knobs:
        places = np.array([self.place(fit.knobs._asdict()) for fit in fits])
        leader = self.place(max(fits, key=Fit.rank).knobs._asdict())
        free = max(np.sum(self.low < self.high), 1)
        moves = rng.normal(0, radius / free**0.5, (_CANDIDATES, len(leader)))
        near = np.clip(leader + moves, self.low, self.high)
        gaps = np.linalg.norm(near[:, None] - places, axis=2).min(axis=1)
        fresh = near[gaps >= min(_APART * radius, gaps.max())]
        return self.at(_most_promising(places, fits, fresh))

    def probes(self, leader: Knobs) -> list[Knobs]:
        """A step along each knob that the model could not learn of, or that is at its bound."""
        start = np.array(self.place(leader._asdict()))
        spread = np.ptp([self.place(knobs._asdict()) for knobs in self.tried], axis=0)
        unknown = (spread == 0) | (start <= self.low) | (start >= self.high)
        steps = np.diag(np.where(start - self.low < self.high - start, 1, -1))[unknown]
        probes = (self.at(np.clip(start + step, self.low, self.high)) for step in steps)
        return [knobs for knobs in probes if knobs not in self.tried]

    def leader(self, anchor: Knobs, slack: float = 0.0) -> Knobs:
        return max(self.estimates(anchor), key=lambda fit: fit.rank(slack)).knobs

    def unless_no_better(self, fits: list[Fit], off: Mapping[str, float]) -> list[Fit]:
        """Those that beat the knobs `off`, or else that. Extra revenue is no reason to lose."""
        plain = no_boost().replace(uses_quality=self.tunable.method(off).uses_quality)
        idle = Fit(self.tunable.knobs(**off), self.bench.compare(plain, self.baseline), self.goal)

        def rank(fit: Fit) -> tuple[float, float]:
            return fit._replace(goal=self.goal._replace(gives_back=0.0)).rank()

        return [fit for fit in fits if rank(fit) > rank(idle)] or [idle]

    def best(self, trials: int) -> Fit:
        for knobs in self.starts(trials):
            self.add_trial(knobs)
        anchor = self.leader(next(iter(self.tried)))
        for knobs in self.probes(anchor)[: trials - len(self.tried)]:
            self.add_trial(knobs)
        rng = np.random.default_rng(self.bench.seed)
        for radii in np.array_split(np.geomspace(*_RADII, trials - len(self.tried)), _STAGES):
            anchor = self.leader(anchor)
            for radius in radii:
                self.add_trial(self.next_trial(self.estimates(anchor), radius, rng))
        for slack in _SLACKS:
            anchor = self.leader(anchor, slack)
            if self.check(anchor).slacks.min() >= 0 or self.is_exact:
                break
        fits, tried = list(self.checked.values()), tuple(self.estimates(anchor))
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
