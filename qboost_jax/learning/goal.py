"""What fitting is asked for: an objective and its limits, each against the baseline."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qboost_jax.learning.bench import Shares

OBJECTIVES = ("welfare", "revenue", "quality", "value")
_TIE_WEIGHT = 0.001
#: Small, because the worst market is often just the one with the least to gain.
_WORST_WEIGHT = 0.25
#: The merit that is lost for each unit by which a limit is missed after re-tuning. In some markets
#: no boost at all keeps the revenue of advertisers who re-tune for profit.
_RETUNED_PRICE = 0.25
#: Likewise in a remote market, and the most that is given up for it. In some markets only a boost
#: too weak to gain much keeps the revenue of bidders who overbid.
_REMOTE_PRICE, _REMOTE_MOST = 0.25, 0.01


def bound_in(results: list[Shares]) -> list[Shares]:
    """The markets in which every limit must hold."""
    return [shares for shares in results if not (shares.is_retuned or shares.is_remote)]


class Limit(NamedTuple):
    """One kind of limit.

    Attributes:
      figure: of `Shares`, which it bounds.
      trained, met: its fields in a fit's report, for the training days.
      held: its field in a result's row, for the evaluation days.
      is_floor: it is a least share, and not a most rise.
    """

    figure: str
    trained: str
    met: str
    held: str
    is_floor: bool = True

    def slack(self, bound: float, share: float) -> float:
        """Negative where that share of the baseline's breaks it."""
        return share - bound if self.is_floor else 1 + bound - share

    def share_in(self, shares: Shares, safely: bool = True) -> float:
        return getattr(shares, "safe_" * safely + self.figure)

    def worst(self, results: list[Shares], safely: bool = True) -> float:
        """In the setting's own terms."""
        each = [self.share_in(shares, safely) for shares in bound_in(results)]
        return min(each) if self.is_floor else max(each) - 1

    def tightest(self, results: list[Shares]) -> float:
        """The setting, to three places, that these results just keep."""
        return (math.floor if self.is_floor else math.ceil)(1000 * self.worst(results)) / 1000


def _floor(stake: str, prefix: str) -> Limit:
    return Limit(stake, f"training_{stake}_share", f"{prefix}floor_met", f"{prefix}floor_held")


#: By setting.
LIMITS = {
    "revenue_floor": _floor("revenue", ""),
    "max_cost_rise": Limit(
        "cost", "training_cost_rise", "cost_limit_met", "cost_limit_held", False
    ),
    "value_floor": _floor("value", "value_"),
    "quality_floor": _floor("quality", "quality_"),
}


class Goal(NamedTuple):
    """The settings of those names. None is no limit.

    `gives_back` is the merit that a method loses for revenue that no floor asks of it.
    """

    revenue_floor: float | None = None
    max_cost_rise: float | None = None
    value_floor: float | None = None
    quality_floor: float | None = None
    objective: str = OBJECTIVES[0]
    gives_back: float = 0.0

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Goal":
        """From a run's or a policy's, of any release."""
        return cls(**{name: settings[name] for name in cls._fields if name in settings})

    @property
    def limits(self) -> dict[str, float]:
        """Those that are set."""
        return {name: x for name in LIMITS if (x := getattr(self, name)) is not None}

    @property
    def trades_quality(self) -> bool:
        """Whether it may want quality to count for more or less than welfare has it."""
        return self._replace(revenue_floor=None, max_cost_rise=None, gives_back=0) != Goal()

    def slacks(self, shares: Shares) -> list[float]:
        """By how much each of `LIMITS` is kept, up to 1."""
        bounds = self.limits
        return [
            min(limit.slack(bounds[name], limit.share_in(shares)), 1) if name in bounds else 1
            for name, limit in LIMITS.items()
        ]

    def retuned_shortfall(self, results: list[Shares]) -> float:
        """The most by which a limit is missed after re-tuning."""
        return self._shortfall(x for x in results if x.is_retuned)

    def _shortfall(self, results: Iterable[Shares]) -> float:
        return -min([0, *(min(self.slacks(x)) for x in results)])

    def noise_factor(self, results: list[Shares]) -> float:
        """How many times the days would shrink every margin to what its limit leaves.

        It is infinite if a limit is broken even without its margin.
        """
        factor = 1.0
        for (name, bound), shares in itertools.product(self.limits.items(), bound_in(results)):
            limit = LIMITS[name]
            safe, plain = (limit.slack(bound, limit.share_in(shares, x)) for x in (True, False))
            if safe < 0:
                factor = max(factor, (1 - safe / plain) ** 2 if plain > 0 else math.inf)
        return factor

    def reached(self, results: list[Shares]) -> float:
        """The objective, in the mean market, moved a little towards the worst."""
        each = [getattr(shares, self.objective) for shares in results if not shares.is_remote]
        return (1 - _WORST_WEIGHT) * sum(each) / len(each) + _WORST_WEIGHT * min(each)

    def merit(self, results: list[Shares]) -> float:
        """Among near-ties, more welfare wins, or more revenue if welfare is the objective."""
        second = min(x.revenue if self.objective == "welfare" else x.welfare for x in results)
        excess = max(results[0].revenue - max(self.revenue_floor or 0, 1), 0)
        given_up = self.gives_back * excess * (self.objective != "revenue")
        given_up += _RETUNED_PRICE * self.retuned_shortfall(results)
        remote = self._shortfall(x for x in results if x.is_remote)
        given_up += min(_REMOTE_PRICE * remote, _REMOTE_MOST)
        return self.reached(results) + _TIE_WEIGHT * min(second, 2) - given_up
