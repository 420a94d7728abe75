"""Markets that differ from the one a method was made for: other bidders, errors and budgets."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders import currency
from qboost_jax.bidders.base import Bidder
from qboost_jax.bidders.pid import pid
from qboost_jax.learning.retuning import AIMS
from qboost_jax.market.populations import by_rule
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day


class Scenario(NamedTuple):
    """In every scenario the forecast is the last tick."""

    bidders: str = "paced"
    value_noise: float = 0.1
    value_bias: float = 0.0
    budget_factor: float = 1.0
    moving_scores: bool = False  # Otherwise as in the market that it varies.

    def applied_to(self, market: Market, bidder: Bidder) -> Market:
        return market.replace(
            bidder=bidder,
            value_noise=jnp.float32(self.value_noise),
            value_bias=jnp.float32(self.value_bias),
            stale_forecast=True,
            budget_factor=jnp.float32(self.budget_factor) * market.budget_factor,
            moving_scores=market.moving_scores | self.moving_scores,
        )


def _of_bidders(*populations: str) -> dict[str, Scenario]:
    return {population: Scenario(population) for population in populations}


#: A method's mean gain is over these.
BIDDER_SCENARIOS = _of_bidders(
    "cpa", "paced", "pid", "online_lp", "iql", "mopo", "mix", "best_response", "shading"
)
_ERRORS = {
    "noise_0.3": Scenario(value_noise=0.3),
    "bias_0.1": Scenario(value_bias=0.1),
    "budgets_0.6": Scenario(budget_factor=0.6),
    "budgets_1.6": Scenario(budget_factor=1.6),
}
#: What `stress` plays.
STRESS = BIDDER_SCENARIOS | _of_bidders("throttled") | _ERRORS
STRESS["paper_quality"] = Scenario(moving_scores=True)
STRESS |= _of_bidders("paced_warm", "paced_estimates", "paced_nonuniform")
#: And these, by their aim: the usual scenario, once advertisers have re-tuned under each method.
RETUNED = {f"retuned_{aim}": aim for aim in AIMS}

#: What robust methods are trained on. No learned bidder is here, so `stress` has some never met.
TRAINING = _of_bidders("cpa", "paced", "pid", "online_lp", "erratic") | _ERRORS
TRAINING["assorted"] = Scenario("pid,erratic,online_lp,paced,cpa")
#: Fitting keeps its limits here only where that costs little. These bidders overpay with no boost
#: but, unlike `pid`, do not raise their bids when a boost lowers prices.
REMOTE = _of_bidders("overbidding")
#: What they are fitted on: all those, and the bidders who replay a day to answer the rule.
FITTING = TRAINING | REMOTE | _of_bidders("best_response", "shading")
#: Fitting also lets this one's advertisers re-tune, for each of these aims.
FITTED_RETUNED, FITTED_AIMS = "paced", AIMS
#: Revenue that fitting does not count on, by scenario or aim. `shading` bidders stop a little short
#: of their best response, and so do advertisers in fitting's brief re-tuning. The rest of the way
#: costs the platform about this share. And `overbidding` stands for learned bidders who overbid,
#: whose revenue falls a little further than its own.
DISCOUNTS = {"shading": 0.01, "profit": 0.02, "overbidding": 0.02}


def suited(scenarios: Mapping[str, Scenario], day: Day) -> dict[str, Scenario]:
    """Without a budget `pid` bids ever more, and a factor on budgets changes nothing."""
    budgets = day.advertisers.budgets
    unlimited = np.isinf(budgets[budgets > 0])
    return {
        name: scenario
        for name, scenario in scenarios.items()
        if not (unlimited.any() and {"pid", "mix"} & set(scenario.bidders.split(",")))
        and not (unlimited.any() and unlimited.all() and scenario.budget_factor != 1)
    }


def strategy(name: str, earlier_day: Day) -> Bidder:
    """`by_rule`, but `pid` starts in the market's own money, so no verdict rests on a currency."""
    if name == "pid":
        return pid(currency.common_rate(jnp.float32(earlier_day.advertisers.cpas)))
    return by_rule(name, earlier_day)


def markets(
    scenarios: Mapping[str, Scenario],
    market: Market,
    make_populations: Callable[[Sequence[str]], Mapping[str, Bidder]],
) -> dict[str, Market]:
    """`market` as each scenario varies it."""
    bidders = make_populations([scenario.bidders for scenario in scenarios.values()])
    return {name: s.applied_to(market, bidders[s.bidders]) for name, s in scenarios.items()}
