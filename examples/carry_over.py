"""Methods made on AuctionNet's days, stressed unchanged in the marketplace.

python examples/carry_over.py runs/robust
"""

import sys
from collections.abc import Sequence

import qboost_jax as qb
from qboost_jax.evaluation.stress import Stress
from qboost_jax.market.traffic import Day
from qboost_jax.reports.stress_views import scenario_table


def market_for(earlier_day: Day) -> qb.Market:
    """That of `robust.flags` and `marketplace.flags`."""
    return qb.make_market(
        qb.make_bidders("paced", earlier_day),
        value_units="money",
        quality_dynamics="static",
        value_noise=0.1,
        forecast="last_tick",
    )


def main(policy_folder: str, rivals: Sequence[str] = ("dual_robust", "msvv", "resolve")) -> Stress:
    policy, home = qb.load_policy(policy_folder), qb.AuctionNetDays(range(200), 20_000)
    study = qb.Study(market_for(home[0]), home, fit_days=12)
    methods = {policy.name: policy.method} | {name: study.method(name, 0.95) for name in rivals}
    earlier, unseen = qb.marketplace_day(0), qb.MarketplaceDays(range(2001, 2006))
    scenarios = qb.stress_markets(market_for(earlier), earlier)
    return qb.stress(methods, scenarios, unseen, revenue_floor=0.95, declaring=0)


if __name__ == "__main__":
    found = main(sys.argv[1])
    print(scenario_table(found).plain())
    for name, summary in found.summary.items():
        print(name, "over the bidder scenarios:", summary["mean_gain_over"]["no_boost"])
