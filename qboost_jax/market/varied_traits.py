"""What tells the markets of the `varied` family apart. docs/market.md explains each trait.

The ranges cover AuctionNet, our marketplace and two real publishers. Changing a range, or the order
of the draws, makes other markets, and voids the results on `KEPT_SEEDS`.
"""

from typing import NamedTuple

import numpy as np

#: For the final test of a method. Develop on other seeds.
KEPT_SEEDS = range(1001, 1021)


class Traits(NamedTuple):
    """Each spread is a σ of the logarithm."""

    campaigns: int
    candidates: float  # in the median kind of request
    length_spread: float  # of that number, between kinds
    median_cpa: float
    cpa_spread: float
    between: float  # the spread of campaigns' mean values
    within: float  # of one campaign's values
    together: float  # of its variance in one kind, the share that a request's candidates share
    drift: float  # the spread of a campaign's mean value, from one part of a day to the next
    demand: float  # what every request's best candidate is worth, over all budgets
    size_spread: float  # of budgets, besides what follows from their campaigns' values
    quality: float  # multiplies the unit of quality
    rush: float  # the amplitude of the logarithm of traffic through a day
    wobble: float  # the spread of an hour's traffic, from day to day
    floor: float  # as a share of the mean value in a kind of request; 0 for none


def traits(seed: int) -> Traits:
    rng = np.random.default_rng([seed, 0])

    def in_logs(low: float, high: float, skew: float = 1.0) -> float:
        return float(low * (high / low) ** rng.random() ** skew)

    def or_none(chance: float, amount: float) -> float:
        return amount if rng.random() < chance else 0.0

    campaigns = round(in_logs(16, 12_000, skew=2))
    return Traits(
        campaigns=campaigns,
        candidates=min(in_logs(1.5, 64), campaigns),
        length_spread=or_none(0.7, rng.uniform(0.3, 1.2)),
        median_cpa=in_logs(5, 500),
        cpa_spread=rng.uniform(0, 0.5),
        between=rng.uniform(0.2, 1.4),
        within=rng.uniform(0.4, 0.9),
        together=rng.uniform(0, 0.8),
        drift=or_none(0.7, rng.uniform(0.1, 0.6)),
        demand=in_logs(0.5, 3),
        size_spread=rng.uniform(0.3, 1.6),
        quality=in_logs(0.25, 2),
        rush=or_none(0.8, rng.uniform(0.3, 1.2)),
        wobble=rng.uniform(0, 0.3),
        floor=or_none(0.5, rng.uniform(0.05, 0.3)),
    )
