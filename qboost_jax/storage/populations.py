"""Bidders by name, with the stored weights that the learned ones need."""

import functools
from collections.abc import Sequence

from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.learned import learned
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.errors import InputError
from qboost_jax.files import PathLike
from qboost_jax.learning import scenarios
from qboost_jax.market.populations import by_rule, deal
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.storage.agents import SHIPPED, load_agent
from qboost_jax.storage.official_agents import load_official_agent


def make_populations(
    populations: Sequence[str],
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
) -> dict[str, Bidder]:
    """Several populations with one structure, so that they share their compiled day loops."""
    if weights_dir is not None and auctionnet_dir is not None:
        raise InputError("give bidder_dir or auctionnet_dir, not both")

    def member(name: str, day: Day) -> Bidder:
        if name not in ALGORITHMS:
            return by_rule(name, day)
        if auctionnet_dir is not None:
            return learned(load_official_agent(auctionnet_dir, name))
        return learned(load_agent(name, weights_dir or SHIPPED))

    return deal(populations, earlier_day, member)


def make_bidders(
    population: str,
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
) -> Bidder:
    """A strategy's name, or a comma-separated list that is dealt out to the advertisers in turn.

    Args:
      earlier_day: a training day. It names the advertisers, `online_lp` plans on its prices,
        and `paced` on its traffic.
      weights_dir: an output folder of `train_bidders`, in place of the shipped weights.
      auctionnet_dir: an AuctionNet checkout, whose official agents then do the bidding.
    """
    return make_populations([population], earlier_day, weights_dir, auctionnet_dir)[population]


def stress_markets(
    market: Market,
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
) -> dict[str, Market]:
    """`market` as each scenario of the stress test varies it. See `make_bidders` for the rest."""
    populations = functools.partial(
        make_populations,
        earlier_day=earlier_day,
        weights_dir=weights_dir,
        auctionnet_dir=auctionnet_dir,
    )
    return scenarios.markets(scenarios.STRESS, market, populations)
