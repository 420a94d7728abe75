"""Tries methods on training days, against a baseline on the same days.

Simulation, unlike a gradient, sees how bidders and budgets react to a boost or a reserve.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.market.accounts import accounts, check_finite
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import plays_at_once, settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.support import files, pytrees
from qboost_jax.support.threads import side_by_side

_TINY = 1e-30
_PLAYS, FEWEST_DAYS = 40, 3  # A trial plays about that many days over all its markets.
#: Stands for the standard error where one day gives none.
_ONE_DAY_ERROR = 0.01
#: About as long as the dearest day that gets a full trial takes to play, in dense entries.
_CHEAP_PLAY = 4_000_000
_LISTED_ENTRY, _PLANNED_TICK = 6, 30  # As many dense entries each; the second is an advertiser's.


class Totals(NamedTuple):
    """Each `[days]`."""

    welfare: np.ndarray
    revenue: np.ndarray
    conversions: np.ndarray
    value: np.ndarray
    quality: np.ndarray
    liquid: np.ndarray  # value in money, each advertiser's up to its budget


class Shares(NamedTuple):
    """A method's results in one market, as shares of the baseline's.

    A `safe_` figure is the one before it, made worse by a margin for unseen days.
    """

    welfare: float = 1.0
    revenue: float = 1.0
    safe_revenue: float = 1.0
    cost: float = 1.0  # per conversion
    safe_cost: float = 1.0
    value: float = 1.0
    safe_value: float = 1.0
    quality: float = 1.0
    safe_quality: float = 1.0
    is_retuned: float = False  # the market's advertisers; `Goal` treats its limits more gently
    is_remote: float = False  # the market is an unlikely one, which `Goal` only hedges against

    def moved(self, start: "Shares", end: "Shares") -> "Shares":
        """By as much as `end` differs from `start`, with its own margins."""
        plain = (name.removeprefix("safe_") for name in self._fields)
        moves = (getattr(end, name) - getattr(start, name) for name in plain)
        return Shares._make(own + move for own, move in zip(self, moves, strict=True))


def _share(own: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    """Also the standard error of the gap between these days' share and as many others'."""
    if not (size := base.mean()):
        return 1.0, 0.0
    ratio = own.sum() / base.sum()
    share = float(ratio if size > 0 else 2 - ratio)  # A log's quality may be negative.
    if len(base) < 2:
        return share, _ONE_DAY_ERROR
    return share, float(np.std(own - ratio * base, ddof=1) / abs(size) * (2 / len(base)) ** 0.5)


def shares_of(own: Totals, base: Totals, caution: float, discount: float = 0.0) -> Shares:
    if np.array_equal(own, base):
        return Shares()
    found = {"welfare": float(own.welfare.sum() / max(base.welfare.sum(), _TINY))}
    for stake in ("revenue", "value", "quality"):
        share, margin = _share(getattr(own, stake), getattr(base, stake))
        found |= {stake: share, f"safe_{stake}": share - caution * margin}
    found["revenue"] -= discount
    found["safe_revenue"] -= discount
    costs = [t.revenue.sum() / max(t.conversions.sum(), _TINY) for t in (own, base)]
    cost = float(costs[0] / costs[1]) if costs[1] else 1.0
    _, margin = _share(own.revenue * base.conversions, base.revenue * own.conversions)
    return Shares(**found, cost=cost, safe_cost=cost + caution * margin)


def _costs(day: Day) -> tuple[int, int]:
    """Of its auctions, and of planning for its advertisers."""
    auctions = day.entries * (_LISTED_ENTRY if day.candidates else 1)
    return auctions, _PLANNED_TICK * len(day.counts) * len(day.advertisers.names)


def effort_for(day: Day) -> float:
    """Under 1 in a large market, whose days are dear to play but less noisy."""
    return min(_CHEAP_PLAY / sum(_costs(day)), 1)


def is_mostly_planning(day: Day) -> bool:
    """Whether it is dear to play, and that because of its many advertisers."""
    auctions, planning = _costs(day)
    return planning > max(auctions, _CHEAP_PLAY)


def key_of(method: BoostMethod) -> tuple:
    """Equal for methods with the same functions and numbers."""
    return jax.tree.structure(method), files.digest(method)


class Bench:
    """Some markets, the study's own first, and training days to play in each.

    `caution` is the margin for unseen days, in standard errors. `discounts` are further shares of
    revenue not to count on, by market. `effort` scales the days of a trial, where a play is dear.
    `remote` has the positions of the unlikely markets.
    """

    def __init__(
        self,
        markets: Sequence[Market],
        days: Sequence[Packed],
        caution: float = 1,
        discounts: Sequence[float] = (),
        effort: float = 1.0,
        remote: Collection[int] = (),
    ) -> None:
        self.markets, self.days, self.caution = markets, days, caution
        self.discounts, self.remote = discounts or [0.0] * len(markets), remote
        self.trial_days = math.ceil(effort * max(_PLAYS // len(markets), FEWEST_DAYS))
        #: Whether a trial gives what a check on all days would.
        self.is_exact = len(days) <= self.trial_days
        self.seed = int(markets[0].seed)
        self._played: dict[tuple, tuple] = {}  # By market, day and method.

    def _play(self, methods: Sequence[BoostMethod], last: int) -> list[list[Totals]]:
        """Several take turns, so that one's program compiles while another's does."""
        keys = list(map(key_of, methods))
        ready = dict(zip(keys, map(pytrees.on_device, methods), strict=True))

        def one_day(task: tuple) -> tuple[float, ...]:
            market, day = self.markets[task[0]], self.days[task[1]]
            check_finite("the method", run := settle_day(market, ready[task[2]], day))
            totals = accounts(market, day, run)
            won = totals.conversions.sum(), totals.worth.sum(), totals.quality
            liquid = np.minimum(totals.worth, totals.budgets).sum()
            return totals.welfare, totals.revenue, *won, liquid

        markets, days = range(len(self.markets)), range(len(self.days))[-last:]
        new = [x for x in itertools.product(markets, days, ready) if x not in self._played]
        # The last markets are the slowest, and would leave a core idle at the end.
        found = side_by_side(one_day, new[::-1], plays_at_once(self.days[-1]))
        self._played.update(zip(new[::-1], found, strict=True))
        return [
            [Totals(*np.transpose([self._played[m, day, key] for day in days])) for m in markets]
            for key in keys
        ]

    def play(self, method: BoostMethod, last: int = 0) -> list[Totals]:
        """By market, on the `last` days; 0 means all. A method plays each day only once."""
        return self._play([method], last)[0]

    def compare(self, method: BoostMethod, baseline: BoostMethod, last: int = 0) -> list[Shares]:
        """Likewise."""
        both = zip(*self._play([method, baseline], last), self.discounts, strict=True)
        found = (shares_of(own, base, self.caution, discount) for own, base, discount in both)
        return [x._replace(is_remote=i in self.remote) for i, x in enumerate(found)]
