"""Slow, obvious versions of the fast paths."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import isotonic_regression


def algorithm_2(raw, worth, c):
    boosts = np.array(raw, np.float64)
    for row, r in zip(boosts, np.asarray(worth, np.float64), strict=True):
        order = sorted(range(len(r)), key=lambda i: (r[i], i))
        row[order[0]] = 0
        for below, above in zip(order, order[1:], strict=False):  # noqa: RUF007
            row[above] = max(row[above], row[below] + c * (r[above] - r[below]))
    return np.maximum(boosts, 0)


def one_auction(bids, quality, boosts, reserves, active, pricing="gsp", weights=(1.0,), ramp=None):
    """`[(winner, price per exposure), ...]` by slot. `ramp` has rows (bonus, knee, soft floor)."""
    ramp = np.zeros((len(bids), 3)) if ramp is None else ramp

    def score(i, bid):
        bonus, knee, _ = ramp[i]
        return bid + quality[i] + boosts[i] + bonus * (bid / knee if bid < knee else 1)

    def least_bid(i, rival):
        if score(i, 0) >= rival:
            return 0
        if not ramp[i, 0]:
            return rival - quality[i] - boosts[i]
        return optimize.brentq(lambda bid: score(i, bid) - rival, 0, 100)

    scores = [score(i, bid) for i, bid in enumerate(bids)]
    entrants = [i for i in range(len(bids)) if active[i] and bids[i] >= reserves[i]]
    order = sorted(entrants, key=lambda i: (-scores[i], i))
    sales = []
    for slot, i in enumerate(order[: len(weights)]):
        rivals = [scores[k] for k in order[1:]] + [-np.inf] * len(weights)
        least = [max(least_bid(i, rival), reserves[i]) for rival in rivals]
        steps = -np.diff([*weights, 0])
        prices = {
            "gsp": least[slot],
            "first_price": bids[i],
            "vcg": sum(steps[k] * least[k] for k in range(slot, len(weights))) / weights[slot],
        }
        sales.append((i, max(prices[pricing], min(bids[i], ramp[i, 2]))))
    return sales + [(-1, 0.0)] * (len(weights) - len(sales))


def hard_budgets(
    bids, quality, boosts, reserves, active, remaining, pricing="gsp", weights=(1.0,), ramp=None
):
    """Clears `[m, n]` impressions one by one. Returns winners, prices, money left and who is in."""
    remaining, still_in, sold = np.array(remaining, np.float64), np.ones(bids.shape[1], bool), []
    for j in range(len(bids)):
        while True:
            sales = one_auction(
                bids[j],
                quality[j],
                boosts[j],
                reserves[j],
                active[j] & still_in,
                pricing,
                weights,
                None if ramp is None else ramp[j],
            )
            owed = [
                (i, price * weight)
                for (i, price), weight in zip(sales, weights, strict=True)
                if i >= 0
            ]
            short = [i for i, cost in owed if cost > remaining[i]]
            if not short:
                break
            still_in[short[0]] = False
        for i, cost in owed:
            remaining[i] -= cost
        sold.append(sales)
    sold = np.array(sold).reshape(len(bids), len(weights), 2)
    return sold[..., 0].astype(int), sold[..., 1], remaining, still_in


class Ad(NamedTuple):
    campaign: int
    bid: float
    weight: float = 1.0
    added: float = 0.0  # quality and boost
    floor: float = 0.0  # or reserve
    ramp: tuple = (0, 0, 0)  # bonus, knee, soft floor

    def score(self, bid):
        bonus, knee, _ = self.ramp
        return self.weight * bid + self.added + bonus * (bid / knee if bid < knee else 1)

    def least_bid(self, rival):
        if self.score(0) >= rival:
            return 0
        return optimize.brentq(lambda bid: self.score(bid) - rival, 0, self.bid + 1, xtol=1e-14)


def platform_auction(ads, pricing, weights, increment, left, out):
    """One request's `[(index into ads, price), ...]`. Charges `left`, and adds to those `out`."""
    while True:
        entrants = [k for k, ad in enumerate(ads) if ad.bid >= ad.floor and ad.campaign not in out]
        order = sorted(entrants, key=lambda k: -ads[k].score(ads[k].bid))
        rivals = [ads[k].score(ads[k].bid) for k in order[1:]]
        sales, owed = [], np.zeros(len(left))
        for slot, k in enumerate(order[: len(weights)]):
            ad = ads[k]
            held = [max(ad.floor, ad.least_bid(x) + increment) for x in rivals[slot : len(weights)]]
            held += [ad.floor] * (len(weights) - slot - len(held))
            price = {
                "gsp": held[0],
                "vcg": -np.diff([*weights[slot:], 0]) @ held / weights[slot],
                "first_price": ad.bid,
            }[pricing]
            sales.append((k, min(ad.bid, max(price, ad.ramp[2]))))
            owed[ad.campaign] += weights[slot] * sales[-1][1]
            if owed[ad.campaign] > left[ad.campaign] + 1e-9:
                out.add(ad.campaign)
                break
        else:
            left -= owed
            return sales


def highs_optimum(values, quality, budgets, weights=(1.0,), sold=None, owners=None):
    """The liquid-welfare LP, over x[impression, advertiser, slot] and each counted value.

    `sold` are each impression's slots. With `owners`, columns are places in a list of ads.
    """
    (m, n), slots, count = values.shape, len(weights), len(budgets)
    owners = np.tile(np.arange(n), m) if owners is None else owners.ravel()
    on_sale = np.ones((m, slots)) if sold is None else np.arange(slots) < sold[:, None]
    exposure = np.array(weights)[None]
    per_slot = sparse.kron(sparse.eye(m), sparse.kron(np.ones((1, n)), sparse.eye(slots)))
    per_pair = sparse.kron(sparse.eye(m * n), np.ones((1, slots)))
    won = sparse.coo_array((values.ravel(), (owners, np.arange(m * n))), (count, m * n))
    won = sparse.kron(won, exposure)
    solved = optimize.linprog(
        -np.append(np.kron(quality.ravel(), weights), np.ones(count)),
        A_ub=sparse.bmat([[per_slot, None], [per_pair, None], [-won, sparse.eye(count)]]),
        b_ub=np.concatenate([on_sale.ravel(), np.ones(m * n), np.zeros(count)]),
        bounds=[(0, 1)] * (m * n * slots) + [(0, None if np.isinf(b) else b) for b in budgets],
    )
    return -solved.fun


def ironed_virtual_values(counts):
    """One advertiser's, as an isotonic regression weighted by probability."""
    mass = np.float64(counts) / max(counts.sum(), 1)
    above = np.cumsum(mass[::-1])[::-1] - mass / 2
    weights = mass + 1e-6
    virtual = np.arange(len(counts)) + 0.5 - above / weights
    return isotonic_regression(virtual, weights=weights).x
