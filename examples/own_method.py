"""A boost method of your own: boost by value until an advertiser has won its budget's worth."""

import jax
import jax.numpy as jnp

import qboost_jax as qb


def init(strength: float, context: qb.Context) -> tuple:
    """The state at the start of a day. This method needs none."""
    return ()


def step(strength: float, state: tuple, context: qb.Context, lots: qb.Lots) -> qb.Offer:
    """Boosts for a chunk of impressions; `lots` holds `[advertisers, impressions]` arrays."""
    has_room: jax.Array = context.value_won < context.budgets
    return qb.Offer(strength * (jnp.where(has_room[:, None], lots.values, 0) + lots.quality))


def main(impressions: int = 20_000) -> dict:
    days = qb.AuctionNetDays(range(501, 504), impressions)
    bidders = qb.make_bidders("cpa", qb.auctionnet_day(0, impressions))
    market = qb.make_market(bidders, value_units="money", quality_dynamics="static")
    methods = {"mine": qb.BoostMethod(init, step, params=3.0)}
    methods |= {name: qb.baseline(name) for name in ("no_boost", "uniform_c")}
    return qb.summarise(qb.evaluate(methods, market, days))


if __name__ == "__main__":
    for name, row in main().items():
        print(f"{name:10} efficiency {row['efficiency']:.1%}  revenue {row['revenue']:,.0f}")
