"""A setting of a method's knobs, with what it did on training days."""

from typing import Any, NamedTuple

import numpy as np

from qboost_jax.learning.bench import Shares
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.support.parts import Arrays

#: Follow the knobs in a fit's report.
REPORTED = (
    *(field for name, limit in LIMITS.items() for field in (name, limit.trained, limit.met)),
    "objective", "trials", "nearest_limits",
)  # fmt: skip


class Fit(NamedTuple):
    knobs: Any  # a named tuple
    results: list[Shares]  # by market
    goal: Goal = Goal()
    tried: tuple["Fit", ...] = ()  # by the search that chose it

    @property
    def welfare(self) -> float:
        """As a share of the baseline's: halfway between the mean market and the worst."""
        return Goal().reached(self.results)

    @property
    def revenue(self) -> float:
        return min(shares.revenue for shares in self.results)

    @property
    def merit(self) -> float:
        return self.goal.merit(self.results)

    @property
    def slacks(self) -> np.ndarray:
        """`[markets, limits]`."""
        return np.array([self.goal.slacks(shares) for shares in self.results])

    def rank(self, slack: float = 0.0) -> tuple[float, float]:
        """Keeping the limits with this much `slack` comes first, and then merit."""
        return min(float(self.slacks.min()), slack), self.merit

    def arrays(self) -> Arrays:
        """To store it."""
        knobs, results, *_ = zip(self, *self.tried, strict=True)
        return {"knobs": np.array(knobs), "results": np.array(results)}

    @classmethod
    def of(cls, kind: Any, goal: Goal, arrays: Arrays) -> "Fit":  # noqa: ANN401
        """`kind` is the named tuple of its knobs."""
        chosen, *tried = (
            cls(kind(*knobs), list(map(Shares._make, results)), goal)
            for knobs, results in zip(*(arrays[x].tolist() for x in cls._fields[:2]), strict=True)
        )
        return chosen._replace(tried=tuple(tried))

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
        return found | ({} if nearest == self.goal.limits else {"nearest_limits": nearest})
