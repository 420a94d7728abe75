"""Trains the robust network across many markets, from fresh weights. The package ships the result.

Every shape of day is a program to compile. So the varied markets here have one of three numbers of
campaigns and are played densely, and the size of a day makes those campaigns large or tiny.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.paced import paced
from qboost_jax.boosts.qboost_robust import RobustParams, init_planner
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.learning.learner import ADAM, Schedule, TrainState
from qboost_jax.learning.profile import traffic_profile
from qboost_jax.learning.robust_learner import Lessons, explorer_of, lessons_of, rehearse
from qboost_jax.market import cells
from qboost_jax.market.auctionnet import AuctionNetDays
from qboost_jax.market.blocks import Layout, Packed, pack
from qboost_jax.market.day import run_day
from qboost_jax.market.rules import Market, make_market
from qboost_jax.market.traffic import Day
from qboost_jax.market.varied import VariedDays
from qboost_jax.market.varied_traits import KEPT_SEEDS, traits
from qboost_jax.support import pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.threads import side_by_side

#: The rules that it is trained under, but for the noise, ξ and budgets, which vary.
WORLD = {
    "value_units": "money", "quality_dynamics": "static", "value_noise": 0.1,
    "forecast": "last_tick",
}  # fmt: skip
#: For each number of campaigns, the sizes of day that its markets take in turn.
_SIZES = {20: (8000, 24_000), 48: (8000, 24_000), 160: (8000, 400, 1500)}
_FIRST_SEED = 2 * KEPT_SEEDS.start
_DAYS, _PROFILE_DAYS = 3, 8  # Of each market.
_AUCTIONNET_SIZE, _AUCTIONNET_SHARE = 20_000, 0.3  # As many markets as that share of one size.
_PLAYS, _ROUNDS_KEPT, _UPDATES, _BATCH, _RATE = 12, 6, 24, 1024, 3e-3  # A round's.
_BUDGET_SPREAD, _XI_SPREAD, _WITHOUT_QUALITY = 0.35, 0.3, 0.07
_NOISES = (0.01, 0.05, 0.1, 0.1, 0.1, 0.1, 0.2, 0.3)


class Sample(NamedTuple):
    """One day of one market."""

    market: Market
    day: Packed
    profile: jax.Array


def _sources(markets: int) -> Iterator[Sequence[Day]]:
    for campaigns, sizes in _SIZES.items():
        seeds = (x for x in itertools.count(_FIRST_SEED) if traits(x).campaigns == campaigns)
        for seed, size in zip(itertools.islice(seeds, markets), itertools.cycle(sizes)):
            yield VariedDays(range(_PROFILE_DAYS), size, seed)
    for start in range(0, round(_AUCTIONNET_SHARE * markets) * _PROFILE_DAYS, _PROFILE_DAYS):
        yield AuctionNetDays(range(start, start + _PROFILE_DAYS), _AUCTIONNET_SIZE)


def samples(markets: int) -> list[Sample]:
    """From that many markets for each number of campaigns, and from AuctionNet."""
    found = []
    for source in _sources(markets):
        days = list(source)
        market, profile = make_market(paced(days[-1].counts), **WORLD), traffic_profile(days)
        width = 64 << int(np.searchsorted((5000, 10_000), days[0].counts.sum()))
        found += [Sample(market, pack(x, Layout(width, dense=True)), profile) for x in days[:_DAYS]]
    return found


_explorer = jax.jit(explorer_of)
_rehearse = jax.jit(functools.partial(rehearse, daily=False))


def _play(days: Sequence[Sample], params: RobustParams, seed: int) -> Lessons:
    rng = np.random.default_rng(seed)
    market, day, profile = days[int(rng.integers(len(days)))]
    day = dataclasses.replace(day)  # A copy, so that its draws for every noise are not kept.
    market = market.replace(
        budget_factor=np.float32(rng.lognormal(0, _BUDGET_SPREAD)),
        xi=np.float32(rng.lognormal(0, _XI_SPREAD) * (rng.random() >= _WITHOUT_QUALITY)),
        value_noise=np.float32(rng.choice(_NOISES)),
    )
    knob_key, lesson_key = jax.random.split(jax.random.key(seed))
    explorer = _explorer(params._replace(profile=profile), day.terms_on_device, knob_key)
    played = run_day(market, explorer, day).state.replace(bidder=())
    return cells.to_host(cells.call(lessons_of, market.replace(bidder=None), played, lesson_key)[0])


@in_float32
def train_family(
    days: Sequence[Sample], rounds: int, seed: int = 0, on_round: Callable[[], None] = lambda: None
) -> Tree:
    """The weights. Each round plays a few of the `days`, and learns from the last rounds."""
    params = RobustParams(init_planner(jax.random.key(seed)), jnp.zeros(0), TariffKnobs())
    schedule = Schedule(rounds * _UPDATES, _RATE, 1.0, 1.0)
    state = pytrees.as_arrays(
        TrainState(params, ADAM.init(params.weights), jnp.int32(0), jnp.int32(0), schedule, True)  # type: ignore[arg-type]
    )
    rng = np.random.default_rng(seed)
    recent: collections.deque[Lessons] = collections.deque(maxlen=_PLAYS * _ROUNDS_KEPT)
    for _ in range(rounds):
        seeds = rng.integers(2**31, size=_PLAYS if recent else _PLAYS * _ROUNDS_KEPT).tolist()
        recent += side_by_side(functools.partial(_play, days, state.params), seeds)
        lessons = jax.tree.map(lambda *each: np.concatenate(each), *recent)
        batches = rng.integers(len(lessons.multipliers), size=(_UPDATES, _BATCH), dtype=np.int32)
        state = _rehearse(state, lessons, batches)
        on_round()
    return cells.to_host(state.params.weights)
