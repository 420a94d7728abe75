"""Bidders by name, with the weights and price tables that they need."""

import functools
import itertools
from collections.abc import Callable, Sequence

from qboost_jax.bidders import cpa
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.best_response import best_response
from qboost_jax.bidders.learned import learned
from qboost_jax.bidders.mixture import auctionnet_mix, mixture
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.bidders.online_lp import online_lp
from qboost_jax.bidders.pid import pid
from qboost_jax.errors import InputError
from qboost_jax.io.agents import SHIPPED, load_agent
from qboost_jax.io.files import PathLike
from qboost_jax.io.official_agents import load_official_agent
from qboost_jax.market.prices import earlier_prices
from qboost_jax.market.rules import check_choice
from qboost_jax.market.traffic import Day

NAMES = ("cpa", "pid", "online_lp", *ALGORITHMS, "mix", "logged", "best_response")


def check_names(population: str) -> list[str]:
    """The strategies in a comma-separated list."""
    names = [name.strip() for name in population.split(",")]
    for name in names:
        check_choice("bidder", name, NAMES)
    if len(names) > 1 and {"mix", "logged"} & set(names):
        raise InputError("`mix` and `logged` cannot be listed with other bidders")
    return names


def _strategies(population: str, day: Day) -> list[str]:
    """Each advertiser's strategy."""
    names = check_names(population)
    if names == ["mix"]:
        return auctionnet_mix(day.advertisers.categories)
    return list(itertools.islice(itertools.cycle(names), len(day.advertisers.names)))


def make_populations(
    populations: Sequence[str],
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
) -> dict[str, Bidder]:
    """Several populations with one structure, so that they share their compiled day loops."""
    if weights_dir is not None and auctionnet_dir is not None:
        raise InputError("give bidder_dir or auctionnet_dir, not both")
    simple: dict[str, Callable[[], Bidder]] = {
        "cpa": cpa.cpa,
        "logged": cpa.logged,
        "pid": pid,
        "best_response": functools.partial(best_response, len(earlier_day.advertisers.names)),
        "online_lp": lambda: online_lp(earlier_prices(earlier_day)),
    }

    def member(name: str) -> Bidder:
        if name not in ALGORITHMS:
            return simple[name]()
        if auctionnet_dir is not None:
            return learned(load_official_agent(auctionnet_dir, name))
        return learned(load_agent(name, weights_dir or SHIPPED))

    strategies = {population: _strategies(population, earlier_day) for population in populations}
    used = sorted(set().union(*strategies.values()))
    members = [member(name) for name in used]
    if len(members) == 1:
        return dict.fromkeys(populations, members[0])
    return {
        population: mixture(members, [used.index(name) for name in names])
        for population, names in strategies.items()
    }


def make_bidders(
    population: str,
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
) -> Bidder:
    """One of `NAMES`, or a comma-separated list that is dealt out to the advertisers in turn.

    Args:
      earlier_day: a training day. It names the advertisers, and `online_lp` plans on its prices.
      weights_dir: an output folder of `train_bidders`, in place of the shipped weights.
      auctionnet_dir: an AuctionNet checkout, whose official agents then do the bidding.
    """
    return make_populations([population], earlier_day, weights_dir, auctionnet_dir)[population]
