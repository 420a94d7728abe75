"""Design and test boosts for auto-bidding auctions with publisher quality.

Arrays given to the functions here are `[impressions, advertisers]`, and `quality` includes ξ.
"""

import importlib
from typing import TYPE_CHECKING

from qboost_jax.auction.clearing import Outcome, run_auction, run_offer, run_slots
from qboost_jax.auction.formats import Auction
from qboost_jax.auction.guarantees import competitive_c, efficiency_bound
from qboost_jax.auction.offers import Offer, RampOffer
from qboost_jax.auction.optimum import Optimum, optimal_welfare
from qboost_jax.auction.welfare import liquid_welfare, soft_welfare
from qboost_jax.bidders.base import Bidder, Sight, View
from qboost_jax.bidders.mixture import mixture
from qboost_jax.boosts.base import BoostMethod, Lots, takes_candidates
from qboost_jax.boosts.context import Context, News
from qboost_jax.boosts.projections import project_c_competitive, project_euclidean
from qboost_jax.errors import InputError
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.stress import stress
from qboost_jax.evaluation.summary import summarise
from qboost_jax.experiment.study import Study
from qboost_jax.experiment.sweep import sweep
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.methods import baseline
from qboost_jax.learning.retuning import retune
from qboost_jax.learning.tunable import Range, Tunable
from qboost_jax.market.auctionnet import AuctionNetDays, auctionnet_day
from qboost_jax.market.marketplace import MarketplaceDays, marketplace_day
from qboost_jax.market.rules import Market, make_market
from qboost_jax.market.varied import VariedDays, varied_day
from qboost_jax.serving.policy import Policy
from qboost_jax.serving.shipped import shipped_policy
from qboost_jax.storage.official_agents import load_official_agent
from qboost_jax.storage.policies import load_policy, save_policy
from qboost_jax.storage.populations import make_bidders, stress_markets
from qboost_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from qboost_jax.experiment.comparing import compare
    from qboost_jax.experiment.comparison import Comparison
    from qboost_jax.experiment.planning import ab_test
    from qboost_jax.logs.reader import read_log
    from qboost_jax.storage.live import next_table

#: Imported on first use, because they load table and plotting libraries.
_LATE = {
    "ab_test": "experiment.planning",
    "next_table": "storage.live",
    "compare": "experiment.comparing",
    "Comparison": "experiment.comparison",
    "read_log": "logs.reader",
}

__all__ = [
    "Algorithm1", "Auction", "AuctionNetDays", "Bidder", "BoostMethod", "Comparison", "Context",
    "InputError", "Lots", "Market", "MarketplaceDays", "News", "Offer", "Optimum", "Outcome",
    "Policy", "RampOffer", "Range", "Sight", "Study", "Tunable", "VariedDays", "View", "ab_test",
    "auctionnet_day", "baseline", "compare", "competitive_c", "efficiency_bound", "evaluate",
    "liquid_welfare", "load_official_agent", "load_policy", "make_bidders", "make_market",
    "marketplace_day", "mixture", "next_table", "optimal_welfare", "project_c_competitive",
    "project_euclidean", "read_log", "retune", "run_auction", "run_offer", "run_slots",
    "save_policy", "shipped_policy", "soft_welfare", "stress", "stress_markets", "summarise",
    "sweep", "takes_candidates", "varied_day",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_LATE]
