"""What one day under one method came to."""

from typing import NamedTuple

import numpy as np

from qboost_jax.auction.budgets import ROUNDING
from qboost_jax.errors import InputError
from qboost_jax.market.blocks import Packed
from qboost_jax.market.cells import to_host
from qboost_jax.market.day import Run
from qboost_jax.market.hindsight import welfare_by_tick
from qboost_jax.market.rules import Market

_ROI_TOLERANCE = 1e-4


class Accounts(NamedTuple):
    """A day's totals in float64, per advertiser unless said otherwise."""

    budgets: np.ndarray
    cpas: np.ndarray
    spend: np.ndarray
    conversions: np.ndarray  # expected
    value: np.ndarray  # not capped by the budget
    welfare_by_tick: np.ndarray  # [ticks] liquid welfare so far
    overspend: float
    rounds: int  # replays until the bidders settled
    movement: float  # of their multipliers at that point
    names: tuple[str, ...] = ()

    @property
    def welfare(self) -> float:
        return float(self.welfare_by_tick[-1])

    @property
    def commercial_welfare(self) -> float:
        return float(np.minimum(self.value, self.budgets).sum())

    @property
    def quality(self) -> float:
        won = self.welfare - self.commercial_welfare
        return 0.0 if abs(won) < 1e-12 * abs(self.welfare) else won

    @property
    def worth(self) -> np.ndarray:
        """Of each one's conversions, in money."""
        return self.cpas * self.conversions

    @property
    def revenue(self) -> float:
        return float(self.spend.sum())

    @property
    def surplus(self) -> float:
        """What advertisers' conversions are worth to them in money, less what they paid."""
        return float(self.cpas @ self.conversions) - self.revenue

    @property
    def over_roi(self) -> np.ndarray:
        """Whether each paid more than CPA × the expected conversions that it won."""
        return self.spend > self.worth * (1 + _ROI_TOLERANCE)

    @property
    def excess(self) -> np.ndarray:
        """What each paid past its budget or its ROI limit."""
        return np.maximum(self.spend - np.minimum(self.worth, self.budgets), 0)

    @property
    def roi_violations(self) -> int:
        return int(self.over_roi.sum())

    @property
    def roi_excess(self) -> float:
        """The money that they paid above that limit."""
        return float(np.maximum(self.spend - self.worth, 0).sum())


def accounts(market: Market, day: Packed, run: Run) -> Accounts:
    """Adds up a run on the host."""
    who, state = day.day.advertisers, run.state
    won = (state.history.expected_conversions, state.history.quality)
    amounts = to_host((*won, *state.spent, state.live.drift))
    conversions, quality, *paid = (np.asarray(x, np.float64) for x in amounts)
    values = conversions * (who.cpas if market.money_units else 1)
    spend, budgets = np.sum(paid, axis=0), market.budgets_of(day.day)
    # What was let through as rounding is not charged.
    spend = np.where(spend <= budgets * (1 + 2 * ROUNDING), np.minimum(spend, budgets), spend)
    return Accounts(
        budgets=budgets,
        cpas=who.cpas,
        spend=spend,
        conversions=conversions.sum(axis=0),
        value=values.sum(axis=0),
        welfare_by_tick=welfare_by_tick(values, quality, budgets),
        overspend=float(np.maximum(spend - budgets, 0).sum()),
        rounds=run.rounds,
        movement=run.movement,
        names=who.names,
    )


def check_finite(name: str, run: Run) -> None:
    """Refuses a run in which the method `name`, or a bidder, gave what no auction can use."""
    multipliers, faults = to_host((run.state.history.multipliers, run.state.history.faults))
    if not np.isfinite(multipliers).all():
        raise InputError(f"a bidder's multiplier was NaN or infinite under {name}")
    if faults.any():
        raise InputError(
            f"{name} gave a boost or reserve that is NaN or infinite, or a negative ramp"
        )
