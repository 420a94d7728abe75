"""AuctionNet's generated days, exactly, at any size."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from numpy.random import default_rng
from scipy import special

from qboost_jax.errors import InputError
from qboost_jax.market.auctionnet_figures import BUDGETS, CPAS, TRAFFIC_SHARES
from qboost_jax.market.traffic import (
    Advertisers,
    Day,
    NumberedDays,
    Tick,
    day_before,
    in_random_order,
)

FULL_SIZE = 500_000
TICKS = len(TRAFFIC_SHARES)
ADVERTISERS = len(BUDGETS)
CATEGORY_SIZE = 8


def _wobble(seed: int, width: float, period: int) -> np.ndarray:
    """A factor for each tick, redrawn every `period` ticks."""
    return default_rng(seed).uniform(1 - width, 1 + width, TICKS // period).repeat(period)


def _counts(day: int, impressions: int) -> np.ndarray:
    shares, factors = np.array(TRAFFIC_SHARES), _wobble(day, 0.4, 4)
    return (factors * (shares.sum() / (factors * shares).sum()) * shares * impressions).astype(int)


def _means(day: int, advertisers: int) -> np.ndarray:
    means = np.empty((advertisers, TICKS))
    for i in range(advertisers):
        means[i] = _wobble(11111 * day + i // CATEGORY_SIZE, 0.7, 8)
        if i % CATEGORY_SIZE:
            means[i] *= _wobble(11111 * day + i, 0.5, 8)
    return 0.0005 * means


def _relative_spreads(day: int, advertisers: int) -> np.ndarray:
    def repaired(draws: np.ndarray) -> np.ndarray:
        return np.where(draws < 0, 0.1, np.minimum(draws, 1))

    rng = default_rng(day)
    centres = repaired(rng.normal(0.5, 0.1, advertisers))[:, None]
    return repaired(rng.normal(centres, 0.2 * centres, (advertisers, TICKS)))


def _ticks(day: int, counts: np.ndarray, means: np.ndarray, stds: np.ndarray) -> Iterator[Tick]:
    rng = default_rng(day)
    for count, mean, std in zip(counts, means.T.copy(), stds.T.copy(), strict=True):
        # The same numbers as `rng.normal(mean, std)`, without its per-element broadcasting.
        draws = rng.standard_normal((count, len(mean)))
        draws *= std
        draws += mean
        yield Tick(np.clip(draws, 0, 1, out=draws))


def auctionnet_day(day: int, impressions: int = FULL_SIZE, advertisers: int = ADVERTISERS) -> Day:
    """AuctionNet's day `day`, with `.counts [48]` and `.p_values [all impressions, 48]`.

    Budgets scale with `impressions`. Another number of `advertisers` extends the same recipe,
    repeating the table of budgets and CPAs and keeping the total budget about the same.
    """
    if day < 0:
        raise InputError(f"days are numbered from 0, got {day}")
    if advertisers < 1:
        raise InputError(f"a market needs at least one advertiser, got {advertisers}")
    counts = _counts(day, impressions)
    if counts.sum() <= 0:
        raise InputError(f"{impressions} impressions leave day {day} empty; use at least {TICKS}")
    means, spreads = _means(day, advertisers), _relative_spreads(day, advertisers)
    # The mean of a normal clipped at 0, so that the quality unit is known before any draw.
    density = np.exp(-0.5 / spreads**2) / np.sqrt(2 * np.pi)
    expected = means * (special.ndtr(1 / spreads) + spreads * density)
    size, mean_p_values = impressions / FULL_SIZE, expected @ counts / counts.sum()
    return Day(
        name=str(day),
        advertisers=Advertisers(
            names=tuple(map(str, range(advertisers))),
            budgets=np.resize(BUDGETS, advertisers) * (size * ADVERTISERS / advertisers),
            cpas=np.resize(CPAS, advertisers).astype(float),
            categories=np.arange(advertisers) // CATEGORY_SIZE,
        ),
        counts=counts,
        mean_p_values=mean_p_values,
        expected_p_value=mean_p_values.mean(),
        size=size,
        ticks=in_random_order(functools.partial(_ticks, day, counts, means, spreads * means)),
        yesterday=day_before(auctionnet_day, day, impressions, advertisers),
    )


@dataclasses.dataclass(frozen=True)
class AuctionNetDays(NumberedDays):
    """The listed days, each made when it is asked for."""

    impressions: int = FULL_SIZE
    advertisers: int = ADVERTISERS

    def make(self, number: int) -> Day:
        return auctionnet_day(number, self.impressions, self.advertisers)
