"""A setting of a method's knobs, with what it did on training days."""

import math
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.learning.bench import Shares
from qboost_jax.learning.goal import LIMITS, Goal, bound_in
from qboost_jax.support.parts import Arrays

_NO_GAIN = 0.0025
#: Follow the knobs in a fit's report.
REPORTED = (
    *(field for name, limit in LIMITS.items() for field in (name, limit.trained, limit.met)),
    "objective", "trials", "nearest_limits", "days_needed", "retuned_shortfall",
)  # fmt: skip


class Fit(NamedTuple):
    knobs: Any  # a named tuple
    results: list[Shares]  # by market
    goal: Goal = Goal()
    tried: tuple["Fit", ...] = ()  # by the search that chose it
    days: int = 0  # that it was checked on

    @property
    def welfare(self) -> float:
        """As a share of the baseline's: over the markets as `Goal.reached` has it."""
        return Goal().reached(self.results)

    @property
    def revenue(self) -> float:
        return min(shares.revenue for shares in bound_in(self.results))

    @property
    def merit(self) -> float:
        return self.goal.merit(self.results)

    @property
    def slacks(self) -> np.ndarray:
        """`[markets, limits]`."""
        return np.array([self.goal.slacks(shares) for shares in bound_in(self.results)])

    def rank(self, slack: float = 0.0) -> tuple[float, float]:
        """Keeping the limits with this much `slack` comes first, and then merit."""
        return min(float(self.slacks.min()), slack), self.merit

    @property
    def days_needed(self) -> int | None:
        """If only the margin for noise ruled out trials that gain twice as much, or more."""
        least = 1 + 2 * max(self.goal.reached(self.results) - 1, _NO_GAIN)
        better = (x for x in self.tried if x.goal.reached(x.results) >= least)
        rivals = better if self.slacks.min() >= 0 else self.tried
        factor = min((self.goal.noise_factor(x.results) for x in rivals), default=math.inf)
        return math.ceil(factor * self.days) if 1 < factor < math.inf else None

    def arrays(self) -> Arrays:
        """To store it."""
        knobs, results, *_ = zip(self, *self.tried, strict=True)
        return {"knobs": np.array(knobs), "results": np.array(results), "days": np.array(self.days)}

    @classmethod
    def of(cls, kind: Any, goal: Goal, arrays: Arrays) -> "Fit":  # noqa: ANN401
        """`kind` is the named tuple of its knobs."""
        chosen, *tried = (
            cls(kind(*knobs), [Shares(*row) for row in results], goal)
            for knobs, results in zip(*(arrays[x].tolist() for x in cls._fields[:2]), strict=True)
        )
        return chosen._replace(tried=tuple(tried), days=int(arrays["days"]))

    def report(self) -> dict[str, object]:
        """For `results.json`."""
        found, nearest = self.knobs._asdict(), self.goal.limits
        for (name, limit), slack in zip(LIMITS.items(), self.slacks.min(axis=0), strict=True):
            found[name] = getattr(self.goal, name)
            found[limit.trained] = limit.worst(self.results, safely=False)
            found[limit.met] = bool(slack >= 0)
            if slack < 0:
                nearest[name] = limit.tightest(self.results)
        found |= {"objective": self.goal.objective, "trials": len(self.tried)}
        found |= {"days_needed": days} if (days := self.days_needed) else {}
        if shortfall := self.goal.retuned_shortfall(self.results):
            found["retuned_shortfall"] = shortfall
        return found | ({} if nearest == self.goal.limits else {"nearest_limits": nearest})
