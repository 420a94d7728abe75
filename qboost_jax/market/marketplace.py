"""A generated marketplace: very many campaigns, of which each request has a few as candidates.

docs/market.md gives the recipe. Its hours, budgets and lifetimes are Avito's; the rest is made up.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator, default_rng
from scipy import special

from qboost_jax.errors import InputError
from qboost_jax.market import avito_figures, traffic
from qboost_jax.market.auctionnet import FULL_SIZE
from qboost_jax.market.traffic import (
    Advertisers,
    Candidates,
    Day,
    NumberedDays,
    Requests,
    in_random_order,
)

TICKS = 48
IMPRESSIONS, CAMPAIGNS, CANDIDATES = 50_000, 10_000, 20
_TOPIC_SIZE = 12  # Campaigns in a topic, per candidate of a request.
_LARGE_SHARE, _LARGE_FACTOR = 0.002, 25.0
_LIVE_SHARE = 0.8  # Of the time; a campaign pauses between its runs.
_MEDIAN_CPA, _MEAN_P_VALUE = 80.0, 0.01
_REACH_EXPONENT = 0.7
#: Each a σ of the log.
_CPA_SPREAD, _SKILL_SPREAD, _REACH_SPREAD, _DEMAND_SPREAD = 0.5, 0.4, 0.5, 0.4
_INTENT_SPREAD, _MATCH_SPREAD, _HOUR_SPREAD = 0.6, 0.5, 0.1
#: Amplitudes of the log pValue's waves, and the range of their periods in days.
_CAMPAIGN_DRIFT, _TOPIC_DRIFT, _DRIFT_DAYS = 0.3, 0.3, (0.5, 4.0)


class _Waves(NamedTuple):
    periods: np.ndarray
    phases: np.ndarray

    def at(self, time: float) -> np.ndarray:
        """Where each wave is in its cycle, from 0 to 1."""
        return (time / self.periods + self.phases) % 1

    def swing(self, time: float) -> np.ndarray:
        return np.sin((2 * np.pi * self.at(time)).astype(np.float32))


class _Campaigns(NamedTuple):
    """What stays the same from day to day; by campaign, but for the last two."""

    names: tuple[str, ...]
    topics: np.ndarray
    budgets: np.ndarray  # for a whole day, per impression of the market
    cpas: np.ndarray
    p_values: np.ndarray  # before drift
    reach: np.ndarray  # weight in being a candidate
    runs: _Waves
    drift: _Waves
    topic_drift: _Waves
    demand: np.ndarray  # a topic's traffic per unit of reach

    def live(self, time: float) -> np.ndarray:
        return self.runs.at(time) < _LIVE_SHARE

    def mean_p_values(self, time: float) -> np.ndarray:
        shared = _TOPIC_DRIFT * self.topic_drift.swing(time)[self.topics]
        return self.p_values * np.exp(_CAMPAIGN_DRIFT * self.drift.swing(time) + shared)

    def by_topic(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.topics, amounts, len(self.demand))


def log_normal(rng: Generator, spread: float, shape: int | tuple[int, ...]) -> np.ndarray:
    """Log-normal, of mean 1."""
    return np.exp(spread * (rng.standard_normal(shape, np.float32) - spread / 2))


@functools.lru_cache(maxsize=2)
def _campaigns(count: int, candidates: int) -> _Campaigns:
    rng, topic_count = default_rng(count), max(count // (_TOPIC_SIZE * candidates), 1)
    quantiles = np.log(avito_figures.DAILY_BUDGETS)
    sizes = np.exp(np.interp(rng.random(count), np.linspace(0, 1, len(quantiles)), quantiles))
    sizes[rng.choice(count, int(_LARGE_SHARE * count), replace=False)] *= _LARGE_FACTOR
    dearness = np.exp(_CPA_SPREAD * rng.standard_normal(count))
    cpas = np.round(_MEDIAN_CPA * dearness, 2)
    p_values = _MEAN_P_VALUE * log_normal(rng, _SKILL_SPREAD, count) / np.sqrt(dearness)

    # All budgets together are about what every request's best candidate is worth.
    spread = np.linalg.norm([_CPA_SPREAD / 2, _SKILL_SPREAD, _MATCH_SPREAD])
    best = np.exp(spread * (special.ndtri((candidates - 0.375) / (candidates + 0.25)) - spread / 2))
    budgets = sizes * (best * np.mean(cpas * p_values) / (_LIVE_SHARE * sizes.sum()))

    lifetimes = rng.choice(np.repeat(*np.transpose(list(avito_figures.LIFETIMES.items()))), count)
    return _Campaigns(
        names=tuple(map(str, range(count))),
        topics=rng.permutation(count) % topic_count,
        budgets=budgets,
        cpas=cpas,
        p_values=p_values.astype(np.float32),
        reach=sizes**_REACH_EXPONENT * log_normal(rng, _REACH_SPREAD, count),
        runs=_Waves(lifetimes / _LIVE_SHARE, rng.random(count)),
        drift=_Waves(rng.uniform(*_DRIFT_DAYS, count), rng.random(count)),
        topic_drift=_Waves(rng.uniform(*_DRIFT_DAYS, topic_count), rng.random(topic_count)),
        demand=log_normal(rng, _DEMAND_SPREAD, topic_count),
    )


def _chances(who: _Campaigns, time: float, candidates: int) -> tuple[np.ndarray, np.ndarray]:
    """Each topic's share of requests, and each campaign's chance to be in one of its topic's."""
    weights = who.reach * who.live(time)
    sure = np.zeros(len(weights), bool)
    while True:
        rest = np.where(sure, 0, weights)
        per_weight = (candidates - who.by_topic(sure)) / np.maximum(who.by_topic(rest), 1e-30)
        chances = rest * per_weight[who.topics]
        if not (chances > 1).any():
            break
        sure |= chances > 1
    demand = who.demand * who.by_topic(weights) + 1e-30
    return demand / demand.sum(), chances + sure


def _draw(who: _Campaigns, time: float, count: int, candidates: int, rng: Generator) -> Requests:
    """Systematic sampling: a topic's chances lie end to end, and are hit at steps of 1."""
    shares, chances = _chances(who, time, candidates)
    order = np.argsort(who.topics + rng.random(len(chances)))
    ends, masses = np.cumsum(chances[order]), who.by_topic(chances)
    topics = rng.choice(len(shares), count, p=shares)
    steps = rng.random((count, 1)) + np.arange(candidates)
    spots = (np.cumsum(masses) - masses)[topics, None] + steps
    hit, together = np.empty(spots.shape, int), np.argsort(topics)  # Keeps the search in cache.
    hit[together] = np.searchsorted(ends, spots[together], "right")
    nobody = len(order)
    chosen = np.append(order, nobody).astype(np.int32)[hit]
    chosen[steps >= masses[topics, None]] = nobody
    chosen.sort(axis=1)
    listed = np.diff(chosen, axis=1, append=np.int32(nobody)) > 0
    luck = log_normal(rng, _INTENT_SPREAD, (count, 1)) * log_normal(
        rng, _MATCH_SPREAD, chosen.shape
    )
    advertisers = chosen[listed]
    p_values = np.minimum(who.mean_p_values(time)[advertisers] * luck[listed], 1)
    return Requests(listed.sum(axis=1), advertisers, p_values)


def _requests(who: _Campaigns, day: int, counts: np.ndarray, candidates: int) -> Iterator[Requests]:
    for tick, count in enumerate(counts):
        yield _draw(who, day + tick / TICKS, count, candidates, default_rng([day, tick, 1]))


def _counts(day: int, impressions: int) -> np.ndarray:
    hours = avito_figures.HOURLY_SHARES * log_normal(default_rng(day), _HOUR_SPREAD, 24)
    gone = np.cumsum(np.repeat(hours, TICKS // 24), dtype=np.float64)
    return np.diff(np.round(gone / gone[-1] * impressions), prepend=0).astype(int)


def _check(day: int, impressions: int, advertisers: int, candidates: int) -> None:
    ranges = {
        "the day": (day, 0, 10**9),
        "impressions": (impressions, 1, traffic.MAX_ROWS),
        "advertisers": (advertisers, 1, traffic.MAX_ADVERTISERS),
        "candidates": (candidates, 1, min(advertisers, traffic.MAX_CANDIDATES)),
        "impressions × candidates": (impressions * candidates, 1, traffic.MAX_ROWS),
    }
    for name, (value, low, high) in ranges.items():
        if not low <= value <= high:
            raise InputError(f"{name} must be between {low} and {high:,}, got {value:,}")


def marketplace_day(
    day: int,
    impressions: int = IMPRESSIONS,
    advertisers: int = CAMPAIGNS,
    candidates: int = CANDIDATES,
) -> Day:
    """The marketplace's day `day`, in the candidate layout. Budgets scale with `impressions`."""
    _check(day, impressions, advertisers, candidates)
    who, counts = _campaigns(advertisers, candidates), _counts(day, impressions)
    traffic_live = sum(count * who.live(day + tick / TICKS) for tick, count in enumerate(counts))
    # As expected at noon, so that the unit of quality is known before any draw.
    shares, chances = _chances(who, day + 0.5, candidates)
    presence = shares[who.topics] * chances
    mean_p_values = who.mean_p_values(day + 0.5) * presence / max(presence.mean(), 1e-30)
    requests = in_random_order(functools.partial(_requests, who, day, counts, candidates))
    lengths = np.bincount([candidates])
    return Day(
        name=str(day),
        advertisers=Advertisers(
            who.names, who.budgets * traffic_live, who.cpas, who.topics % avito_figures.CATEGORIES
        ),
        counts=counts,
        mean_p_values=mean_p_values,
        expected_p_value=mean_p_values.mean(),
        size=impressions / FULL_SIZE,
        ticks=Candidates(requests, impressions, advertisers, lengths),
        yesterday=traffic.day_before(marketplace_day, day, impressions, advertisers, candidates),
    )


@dataclasses.dataclass(frozen=True)
class MarketplaceDays(NumberedDays):
    """The listed days, each made when it is asked for."""

    impressions: int = IMPRESSIONS
    advertisers: int = CAMPAIGNS
    candidates: int = CANDIDATES

    def make(self, number: int) -> Day:
        return marketplace_day(number, self.impressions, self.advertisers, self.candidates)
