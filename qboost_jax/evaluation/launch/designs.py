"""Plays a day as a full launch, and under each design of an experiment."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.bidders.base import Bidder
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.launch import arms
from qboost_jax.evaluation.launch.arms import Assignment
from qboost_jax.market.accounts import accounts, check_finite
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, pack
from qboost_jax.market.day import Run, settle_day
from qboost_jax.market.rules import Market
from qboost_jax.market.shares import part_of
from qboost_jax.market.traffic import Day
from qboost_jax.support.threads import once

DESIGNS = ("request_split", "budget_split", "switchback")
#: A budget that buys fewer impressions than this in a day is too small to pace.
FEWEST_TO_PACE = 30


class Played(NamedTuple):
    """One day. The arrays end in `[arms, TOTALS]`, with the treated arm first.

    Attributes:
      launch: the whole day under each method.
      designs: for each draw of the arms.
      unpaced: the baseline's revenue from campaigns whose split budgets are too small to pace.
    """

    launch: np.ndarray
    designs: dict[str, np.ndarray]
    unpaced: float


def periods_of(day: Day, length: int) -> list[np.ndarray]:
    """The ticks of each period of a switchback, where it has traffic."""
    periods = np.split(np.arange(len(day.counts)), range(length, len(day.counts), length))
    return [ticks for ticks in periods if day.counts[ticks].any()]


@dataclasses.dataclass
class Trial:
    """An experiment that treats a `share` of the traffic, and switches after `switch_ticks`.

    `bidder_for` gives the bidders of a split market, from the `earlier` day as they would know it.
    """

    market: Market
    treated: BoostMethod
    control: BoostMethod
    share: float
    switch_ticks: int
    earlier: Day
    bidder_for: Callable[[Day], Bidder]
    layout: Layout = DEFAULT_LAYOUT

    def _play(
        self, market: Market, day: Packed, chances: np.ndarray | float, seed: int = 0
    ) -> tuple[np.ndarray, Run]:
        by_tick = np.full(len(day.day.counts), chances, np.float32)
        method = arms.split(self.treated, self.control, Assignment(by_tick, np.uint32(seed)))
        check_finite("the method", run := settle_day(market, method, day, keep_sales=True))
        return arms.totals(market, method, day, run), run

    def request_split(self, day: Packed, seed: int) -> np.ndarray:
        return self._play(self.market, day, self.share, seed)[0]

    def switchback(self, day: Packed, seed: int) -> np.ndarray:
        periods = periods_of(day.day, self.switch_ticks)
        count = np.clip(round(self.share * len(periods)), 1, len(periods) - 1)
        chances = np.zeros(len(day.day.counts))
        for number in np.random.default_rng(seed).choice(len(periods), count, replace=False):
            chances[periods[number]] = 1
        return self._play(self.market, day, chances)[0]

    @property
    def _lots(self) -> list[tuple[float, float]]:
        return [(0, self.share), (self.share, 1)]

    @once
    def _split_markets(self) -> list[Market]:
        known = (part_of(self.earlier, *lots, 0) for lots in self._lots)
        return [self.market.replace(bidder=self.bidder_for(day)) for day in known]

    def budget_split(self, day: Packed, seed: int) -> np.ndarray:
        parts = (pack(part_of(day.day, *lots, seed), self.layout) for lots in self._lots)
        (treated, _), (control, _) = map(self._play, self._split_markets, parts, (1, 0))
        return treated + control

    def _unpaced(self, day: Packed, baseline: Run) -> float:
        books = accounts(self.market, day, baseline)
        wins = np.maximum(np.sum(baseline.state.history.wins, axis=0), 1)
        budgets, prices = min(self.share, 1 - self.share) * books.budgets, books.spend / wins
        return float(books.spend[budgets < FEWEST_TO_PACE * prices].sum())

    def day(self, day: Day, designs: Sequence[str], draws: int) -> Played:
        packed = pack(day, self.layout)
        play = functools.partial(self._play, self.market, packed)
        launch, (control, baseline) = play(1)[0], play(0)
        rng = np.random.default_rng([int(self.market.seed), zlib.crc32(day.name.encode())])
        seeds = rng.integers(2**31, size=draws).tolist()
        played = {x: np.array([getattr(self, x)(packed, seed) for seed in seeds]) for x in designs}
        return Played(launch + control, played, self._unpaced(packed, baseline))
