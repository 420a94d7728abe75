"""Bidders by name, with the stored weights that the learned ones need."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.cpa import logged
from qboost_jax.bidders.currency import KNOWN_CPAS
from qboost_jax.bidders.learned import learned
from qboost_jax.bidders.offline.algorithms import ALGORITHMS
from qboost_jax.errors import InputError
from qboost_jax.learning import scenarios
from qboost_jax.market.populations import by_rule, deal
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.storage.agents import SHIPPED, load_agent
from qboost_jax.storage.official_agents import load_official_agent
from qboost_jax.support.files import PathLike

_log = logging.getLogger(__name__)


def _warn_outside(ranges: Mapping[str, tuple[float, ...]], cpas: np.ndarray) -> None:
    """`ranges` holds the CPAs that suit each agent which cannot convert money."""
    cpas = cpas[cpas > 0]
    if unfit := [n for n, (low, high) in ranges.items() if ((cpas < low) | (cpas > high)).any()]:
        _log.warning(
            "these weights of %s suit CPAs from %.3g to %.3g, and this market's, from %.3g to "
            "%.3g, go outside that range, so bids can be far from values. The shipped weights, and "
            "any from train_bidders now, work at any CPA",
            ", ".join(unfit), *ranges[unfit[0]], cpas.min(), cpas.max(),
        )  # fmt: skip


def make_populations(
    populations: Sequence[str],
    earlier_day: Day,
    weights_dir: PathLike | None = None,
    auctionnet_dir: PathLike | None = None,
    rule: Callable[[str, Day], Bidder] = by_rule,
    stand_ins: Collection[str] = (),
    own: Mapping[str, Bidder] | None = None,
) -> dict[str, Bidder]:
    """Several populations with one structure, so that they share their compiled day loops.

    The agents in `stand_ins` take the shipped weights even with an `auctionnet_dir`.
    `own` gives the bidders behind further names.
    """
    if weights_dir is not None and auctionnet_dir is not None:
        raise InputError("give bidder_dir or auctionnet_dir, not both")
    ranges: dict[str, tuple[float, ...]] = {}

    def member(name: str, day: Day) -> Bidder:
        if own and name in own:
            return own[name]
        if name not in ALGORITHMS:
            return rule(name, day)
        if auctionnet_dir is not None and name not in stand_ins:
            agent, ranges[name] = load_official_agent(auctionnet_dir, name), KNOWN_CPAS
        elif not (agent := load_agent(name, weights_dir or SHIPPED)).converts:
            ranges[name] = tuple(agent.params[0].multipliers(np.array([-1, 1])).tolist())
        return learned(agent)

    dealt = deal(populations, earlier_day, member, own or ())
    _warn_outside(ranges, earlier_day.advertisers.cpas)
    return dealt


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
    own: Mapping[str, Bidder] | None = None,
    only: Collection[str] | None = None,
) -> dict[str, Market]:
    """`market` as each scenario of the stress test varies it. See `make_bidders` for the rest.

    A day of a log with bids adds the scenario `logged`, and each of your `own` bidders one more.
    `only` leaves out the scenarios that it does not name.
    """

    def populations(names: Sequence[str]) -> dict[str, Bidder]:
        return make_populations(names, earlier_day, weights_dir, auctionnet_dir, scenarios.strategy)

    suited = scenarios.suited(scenarios.STRESS, earlier_day)
    more = ({} if earlier_day.bid_levels is None else {"logged": logged()}) | dict(own or {})
    wanted = {*suited, *more} if only is None else only
    markets = {
        k: scenarios.Scenario().applied_to(market, x) for k, x in more.items() if k in wanted
    }
    suited = {name: scenario for name, scenario in suited.items() if name in wanted}
    return markets | scenarios.markets(suited, market, populations)
