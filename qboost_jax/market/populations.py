"""Bidders by name, dealt out to a day's advertisers."""

import functools
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence

from qboost_jax.bidders import cpa, pacers
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.best_response import best_response
from qboost_jax.bidders.erratic import erratic, overbidding
from qboost_jax.bidders.mixture import auctionnet_mix, mixture
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.bidders.online_lp import online_lp
from qboost_jax.bidders.paced import paced
from qboost_jax.bidders.pid import pid
from qboost_jax.bidders.shading import shading
from qboost_jax.bidders.throttled import throttled
from qboost_jax.errors import InputError, check_choice
from qboost_jax.market.prices import earlier_prices
from qboost_jax.market.traffic import Day

NAMES = (
    "cpa", "paced", "pid", "online_lp", *ALGORITHMS, "mix", "logged", "best_response", "shading",
    "erratic", "overbidding", "throttled", "paced_warm", "paced_estimates", "paced_nonuniform",
)  # fmt: skip


def names_in(population: str) -> list[str]:
    """The strategies in a comma-separated list."""
    return [name.strip() for name in population.split(",")]


def check_names(names: Sequence[str], own: Collection[str] = ()) -> None:
    """Of one population, in which those in `own` may stand beside ours."""
    for name in names:
        check_choice("bidder", name, (*NAMES, *own))
    if len(names) > 1 and {"mix", "logged"} & set(names):
        raise InputError("`mix` and `logged` cannot be listed with other bidders")


def _strategies(population: str, day: Day, own: Collection[str]) -> list[str]:
    """Each advertiser's strategy."""
    check_names(names := names_in(population), own)
    if names == ["mix"]:
        return auctionnet_mix(day.advertisers.categories)
    return list(itertools.islice(itertools.cycle(names), len(day.advertisers.names)))


def by_rule(name: str, earlier_day: Day) -> Bidder:
    """A strategy that needs no stored weights."""
    advertisers = len(earlier_day.advertisers.names)
    makers: dict[str, Callable[[], Bidder]] = {
        "cpa": cpa.cpa,
        "logged": cpa.logged,
        "paced": functools.partial(paced, earlier_day.counts),
        "paced_warm": functools.partial(pacers.paced_warm, earlier_day.counts, advertisers),
        "paced_estimates": functools.partial(pacers.paced_estimates, earlier_day.counts),
        "paced_nonuniform": functools.partial(pacers.paced_nonuniform, earlier_day.counts),
        "throttled": functools.partial(throttled, earlier_day.counts),
        "pid": pid,
        "erratic": erratic,
        "overbidding": overbidding,
        "best_response": functools.partial(best_response, advertisers),
        "shading": functools.partial(shading, advertisers),
        "online_lp": lambda: online_lp(earlier_prices(earlier_day)),
    }
    return makers[name]()


def _alike(strategies: Mapping[str, list[str]], made: Mapping[str, Bidder]) -> dict[str, Bidder]:
    used = sorted(set().union(*strategies.values()))
    members = [made[name] for name in used]
    if len(members) == 1:
        return dict.fromkeys(strategies, members[0])
    return {
        population: mixture(members, [used.index(name) for name in names])
        for population, names in strategies.items()
    }


def deal(
    populations: Sequence[str],
    earlier_day: Day,
    make: Callable[[str, Day], Bidder] = by_rule,
    own: Collection[str] = (),
) -> dict[str, Bidder]:
    """Several populations with one structure, so that they share their compiled day loops.

    Those with `values` or `overnight` share another, since these cost time even when unused.
    `own` are further names that `make` knows.
    """
    strategies = {name: _strategies(name, earlier_day, own) for name in populations}
    made = {name: make(name, earlier_day) for name in sorted(set().union(*strategies.values()))}
    dear = {name for name, bidder in made.items() if bidder.values or bidder.overnight}
    plain = {key: names for key, names in strategies.items() if dear.isdisjoint(names)}
    others = {key: names for key, names in strategies.items() if key not in plain}
    return _alike(plain, made) | _alike(others, made)
