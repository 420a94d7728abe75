"""How near `best_response` and `shading` bidders come to an equilibrium, from three starts.

Give it the folder of a run, such as that of `robust.flags`, to try its policy as well.
"""

import functools
import sys

import numpy as np

import qboost_jax as qb
from qboost_jax.bidders.best_response import best_response
from qboost_jax.bidders.shading import shading
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.evaluation.equilibrium import deviations
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import settle

#: Each kind of bidder's goal, and its starts as shares of the CPA. The first is its default.
BIDDERS = {best_response: ("value", (1.0, 0.25, 3.0)), shading: ("profit", (0.64, 0.25, 1.0))}
market_of = functools.partial(
    qb.make_market,
    value_units="money",
    quality_dynamics="static",
    value_noise=0.1,
    forecast="last_tick",
)

day = pack(qb.auctionnet_day(2001, 20_000))
methods = {"no_boost": no_boost()}
methods |= {policy.name: policy.method for policy in map(qb.load_policy, sys.argv[1:])}
for make, (goal, starts) in BIDDERS.items():
    for name, method in methods.items():
        print(f"{make.__name__} under {name}")
        usual = None
        for start in starts:
            market, run = settle(market_of(make(48, np.log(start))), method, day)
            totals, left = accounts(market, day, run), deviations(market, method, day, goal)
            usual = usual or totals
            print(
                f"  from {start:.2f}: deviations add {left.share:.1%} of {goal};",
                f"{totals.roi_excess / totals.revenue:.1%} of revenue is over an ROI limit;",
                f"welfare {totals.welfare / usual.welfare - 1:+.1%},",
                f"revenue {totals.revenue / usual.revenue - 1:+.1%}",
            )
