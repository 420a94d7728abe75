"""The days of a market of the `varied` family.

Each request is of one *kind*, which has its own candidates and its own floor.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator, default_rng

from qboost_jax.errors import InputError
from qboost_jax.market import traffic
from qboost_jax.market.auctionnet import FULL_SIZE
from qboost_jax.market.marketplace import TICKS, log_normal
from qboost_jax.market.traffic import Advertisers, Candidates, Day, Requests, RuleColumns
from qboost_jax.market.varied_traits import Traits, traits

IMPRESSIONS = 20_000
_MOST_DENSE = 64  # Campaigns.
_FEWEST_KINDS, _KINDS_EACH, _LONGEST = 40, 6, 100
_KIND_SPREAD, _AFFINITY = 0.8, 0.25  # Of kinds' traffic; the share of `within`'s variance.
_REACH_EXPONENT, _MEAN_P_VALUE, _CATEGORIES = 0.7, 0.002, 6
_PART_TICKS, _HOUR_TICKS = 8, 2
_SAMPLES, _SAMPLE = 40, 500  # That set the level of budgets, and the requests in each.


class _Kinds(NamedTuple):
    """The last three have an entry for each candidate of each kind, end to end."""

    shares: np.ndarray
    lengths: np.ndarray
    campaigns: np.ndarray
    p_values: np.ndarray  # the mean
    floors: np.ndarray

    @property
    def chances(self) -> np.ndarray:
        """Of each entry, to be in a request."""
        return np.repeat(self.shares, self.lengths)

    def draw(self, own: Traits, count: int, drift: np.ndarray, rng: Generator) -> Requests:
        kinds = rng.choice(len(self.shares), count, p=self.shares)
        lengths, starts = self.lengths[kinds], (self.lengths.cumsum() - self.lengths)[kinds]
        rows = np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)
        shares = (1 - _AFFINITY) * np.array([own.together, 1 - own.together])
        common, apart = own.within * np.sqrt(shares)
        luck = np.repeat(log_normal(rng, common, count), lengths)
        luck = luck * log_normal(rng, apart, len(rows))
        who = self.campaigns[rows]
        p_values = np.minimum(self.p_values[rows] * drift[who] * luck, 1).astype(np.float32)
        floors = self.floors[rows] if own.floor else None
        return Requests(lengths, who, p_values).under(RuleColumns(floors))


class _Market(NamedTuple):
    traits: Traits
    who: Advertisers  # with budgets for each request of a day
    kinds: _Kinds
    rush_hour: float  # as an angle


def _kinds(own: Traits, sizes: np.ndarray, cpas: np.ndarray, rng: Generator) -> _Kinds:
    count = max(round(_KINDS_EACH * own.campaigns / own.candidates), _FEWEST_KINDS)
    wanted = own.candidates * np.exp(own.length_spread * rng.standard_normal(count))
    lengths = np.clip(np.round(wanted), 1, min(own.campaigns, _LONGEST)).astype(int)
    reach = sizes**_REACH_EXPONENT / np.sum(sizes**_REACH_EXPONENT)
    lists = [np.sort(rng.choice(own.campaigns, length, False, reach)) for length in lengths]
    campaigns, shares = np.concatenate(lists).astype(np.int32), log_normal(rng, _KIND_SPREAD, count)
    values = _MEAN_P_VALUE * own.median_cpa * log_normal(rng, own.between, own.campaigns)[campaigns]
    values *= log_normal(rng, own.within * _AFFINITY**0.5, len(values))
    usual = np.add.reduceat(values, lengths.cumsum() - lengths) / lengths
    floors = np.repeat(own.floor * usual, lengths).astype(np.float32)
    shares = shares / shares.sum(dtype=np.float64)
    return _Kinds(shares / shares.sum(), lengths, campaigns, values / cpas[campaigns], floors)


def _best_value(own: Traits, kinds: _Kinds, cpas: np.ndarray, rng: Generator) -> float:
    """What a request's best candidate is worth, over a sample."""
    sample = kinds.draw(own, _SAMPLE, log_normal(rng, own.drift, own.campaigns), rng)
    starts = sample.lengths.cumsum() - sample.lengths
    return float(np.maximum.reduceat(cpas[sample.advertisers] * sample.p_values, starts).mean())


@functools.lru_cache(maxsize=2)
def _market(seed: int) -> _Market:
    own, rng = traits(seed), default_rng([seed, 1])
    count = own.campaigns
    sizes = log_normal(rng, own.size_spread, count).astype(np.float64)
    cpas = np.round(own.median_cpa * np.exp(own.cpa_spread * rng.standard_normal(count)), 2)
    kinds = _kinds(own, sizes, cpas, rng)
    # A campaign whose impressions are worth four times as much has twice the budget.
    listed, won = (
        np.bincount(kinds.campaigns, kinds.chances * x, count) for x in (1, kinds.p_values)
    )
    budgets = sizes * np.sqrt(cpas * won / np.maximum(listed, 1e-30))
    best = np.mean([_best_value(own, kinds, cpas, rng) for _ in range(_SAMPLES)])
    budgets *= best / (own.demand * budgets.sum())
    who = Advertisers(tuple(map(str, range(count))), budgets, cpas, np.arange(count) % _CATEGORIES)
    return _Market(own, who, kinds, rng.uniform(0, 2 * np.pi))


def _counts(market: _Market, impressions: int, rng: Generator) -> np.ndarray:
    own, angles = market.traits, 2 * np.pi * np.arange(TICKS) / TICKS
    luck = log_normal(rng, own.wobble, TICKS // _HOUR_TICKS).repeat(_HOUR_TICKS)
    gone = np.cumsum(np.exp(own.rush * np.cos(angles - market.rush_hour)) * luck)
    return np.diff(np.round(gone / gone[-1] * impressions), prepend=0).astype(int)


def varied_day(day: int, impressions: int = IMPRESSIONS, market_seed: int = 0) -> Day:
    """Day `day` of the market that `market_seed` picks. Budgets scale with `impressions`."""
    if min(day, market_seed) < 0 or not 1 <= impressions <= traffic.MAX_ROWS // _LONGEST:
        raise InputError(
            f"a varied market needs a day and a seed from 0, and 1 to "
            f"{traffic.MAX_ROWS // _LONGEST:,} impressions; got {day}, {market_seed}, {impressions}"
        )
    market, rng = _market(market_seed), default_rng([market_seed, 2, day])
    own, who, kinds, _ = market
    counts = _counts(market, impressions, rng)
    drifts = log_normal(rng, own.drift, (TICKS // _PART_TICKS, own.campaigns))

    def requests() -> Iterator[Requests]:
        for tick, count in enumerate(counts):
            luck = default_rng([market_seed, 3, day, tick])
            yield kinds.draw(own, count, drifts[tick // _PART_TICKS], luck)

    lengths = np.ceil(np.bincount(kinds.lengths, kinds.shares) * IMPRESSIONS).astype(int)
    ticks: Callable = Candidates(
        traffic.in_random_order(requests), impressions, own.campaigns, lengths
    )
    if own.campaigns <= _MOST_DENSE:
        ticks = traffic.in_random_order(lambda: (x.dense(own.campaigns) for x in requests()))
    offered = np.bincount(kinds.campaigns, kinds.chances * kinds.p_values, own.campaigns)
    mean_p_values = offered * own.campaigns / kinds.chances.sum()
    return Day(
        name=str(day),
        advertisers=who._replace(budgets=who.budgets * impressions),
        counts=counts,
        mean_p_values=mean_p_values,
        expected_p_value=mean_p_values.mean(),
        size=impressions / FULL_SIZE,
        ticks=ticks,
        yesterday=traffic.day_before(varied_day, day, impressions, market_seed),
        quality_scale=own.quality,
    )


@dataclasses.dataclass(frozen=True)
class VariedDays(traffic.NumberedDays):
    """The listed days, each made when it is asked for."""

    impressions: int = IMPRESSIONS
    market_seed: int = 0

    def make(self, number: int) -> Day:
        return varied_day(number, self.impressions, self.market_seed)
