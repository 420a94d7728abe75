"""Says when a live market has left the range that its policy was tested in.

It watches four ratios of the day so far. None has a unit, so a policy that was fitted on a sample
of the traffic can be guarded on all of it.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import traffic_gone
from qboost_jax.boosts.track import DAY
from qboost_jax.learning.bench import Bench
from qboost_jax.market.cells import to_host
from qboost_jax.market.day import settle_day
from qboost_jax.market.tick import DayState
from qboost_jax.serving.policy import Policy, ServingState
from qboost_jax.support.threads import side_by_side

#: By sign, the lowest and the highest.
Ranges: TypeAlias = dict[str, list[float]]

#: Their key in a policy's settings.
RANGES = "tested_ranges"
SIGNS = {
    "budgets": "budgets / the value that a whole day offers",
    "quality": "quality offered / value offered",
    "wins": "value won / value offered",
    "take": "spend / value won",
}
_EARLIEST = 1 / 8  # Of the day's traffic. Before it, the signs are mostly noise.
_MARGIN = 1.2  # A factor beyond the lowest and the highest that were seen.


class _SoFar(NamedTuple):
    """Over all campaigns. Values are in money."""

    gone: float  # the share of a usual day's traffic
    budgets: float  # those that have a limit
    offered: float
    quality: float
    won: float
    spend: float

    def signs(self) -> dict[str, float]:
        """Empty early in the day."""
        if self.gone < _EARLIEST or self.offered <= 0:
            return {}
        tops = (self.budgets * self.gone, self.quality, self.won)
        take = self.spend / self.won if self.won > 0 else 0
        return dict(zip(SIGNS, map(float, [*np.divide(tops, self.offered), take]), strict=True))


def _limited(budgets: jax.Array) -> float:
    return float(np.sum(budgets, where=np.isfinite(budgets), dtype=np.float64))


def _by_tick(profile: np.ndarray, day: DayState) -> Iterator[_SoFar]:
    ledger, context, track = to_host((day.history, day.context, day.method.track))
    ticks, budgets = len(ledger.impressions), _limited(context.budgets)
    gone = np.asarray(traffic_gone(profile, np.arange(1, ticks + 1), ticks))  # type: ignore[arg-type]
    # The ledger has only the quality that was won, so what was offered is spread evenly.
    quality = ledger.impressions * track.quality.sum() / max(ledger.impressions[:-1].sum(), 1)
    offered, won = (x @ context.cpas for x in (ledger.p_values, ledger.estimated_conversions))
    sums = np.cumsum([offered, quality, won, ledger.spend.sum(axis=1)], axis=1, dtype=np.float64)
    return (_SoFar(share, budgets, *own) for share, own in zip(gone, sums.T, strict=True))


def tested(method: BoostMethod, bench: Bench) -> Ranges:
    """On all days of the bench's own market, and on the last day of its others."""
    own, *others = bench.markets
    plays = [(own, day) for day in bench.days] + [(market, bench.days[-1]) for market in others]

    def seen(play: tuple) -> list[dict[str, float]]:
        state = settle_day(play[0], method, play[1]).state
        return [signs for x in _by_tick(method.params.profile, state) if (signs := x.signs())]

    found = [signs for day in side_by_side(seen, plays, 2) for signs in day]
    ranges: Ranges = {}
    for name in SIGNS if found else ():
        low, high = (pick(signs[name] for signs in found) for pick in (min, max))
        widened = (min(low / _MARGIN, low * _MARGIN), max(high / _MARGIN, high * _MARGIN))
        ranges[name] = [float(f"{x:.4g}") for x in widened]
    return ranges


def signs_of(policy: Policy, state: ServingState, spend: np.ndarray) -> dict[str, float]:
    """For a policy that has ranges, given each campaign's `spend` today."""
    context, track = to_host((state.context, state.method.track))
    gone = float(traffic_gone(policy.params.profile, context.tick, context.ticks))
    values = track.offered[DAY], context.value_won
    offered, won = (float(x @ context.money_per_value) for x in values)
    budgets = _limited(context.budgets)
    return _SoFar(gone, budgets, offered, track.quality.sum(), won, spend.sum()).signs()


def alarms(signs: Mapping[str, float], ranges: Ranges) -> list[str]:
    """A sentence for each sign that is outside its range."""
    return [
        f"{SIGNS[name]} is {x:.3g}; the policy was tested from {low:.3g} to {high:.3g}"
        for name, x in signs.items()
        for low, high in [ranges[name]]
        if not low <= x <= high
    ]
