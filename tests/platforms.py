"""Random platforms, cleared one request at a time by `references.platform_auction`."""

import numpy as np
import pandas as pd
import references

CAMPAIGNS, TICKS, DAYS = 12, 6, 2


def random_rules(seed):
    rng = np.random.default_rng(seed)

    def sometimes(value, otherwise=None, chance=0.5):
        return value if rng.random() < chance else otherwise

    slots = int(rng.choice([1, 1, 2, 3, 4]))
    return {
        "pricing": str(rng.choice(["gsp", "gsp", "vcg", "first_price"])),
        "weights": (1, *np.sort(rng.uniform(0.2, 0.95, slots - 1).round(2))[::-1].tolist()),
        "slots_vary": slots > 1 and sometimes(True, False),
        "floor": sometimes(round(rng.uniform(0.1, 0.5), 3), 0),
        "floors_vary": sometimes(True, False),
        "increment": sometimes(round(rng.uniform(0.005, 0.05), 3), 0),
        "squash": sometimes(round(rng.uniform(0.2, 1.4), 2)),
        "weighted": sometimes(True, False),
        "quality": rng.choice([None, None, "ignored", "added", "multiplied"]),
        "xi": round(rng.uniform(0.2, 2), 2),
        "several_ads": sometimes(True, False, 0.3),
        "period_days": sometimes(DAYS, 1, 0.3),
    }


def log_of(rules, seed, requests=300, clear=references.platform_auction):
    """Gives the log, the revenue, and how many budgets ran out. Spent campaigns go on bidding."""
    rng, rows, revenue, ran_out = np.random.default_rng(seed), [], 0.0, 0
    weights = rules["weights"]
    budgets = (rng.lognormal(0, 0.8, CAMPAIGNS) * requests * sum(weights) / 20).round(2)
    budgets *= rules["period_days"]
    for day, request in np.ndindex(DAYS, requests):
        if not request and not day % rules["period_days"]:
            left, out = budgets.copy(), set()
        who = np.sort(rng.choice(CAMPAIGNS, rng.integers(1, 9), replace=rules["several_ads"]))
        slots = int(rng.integers(1, len(weights) + 1)) if rules["slots_vary"] else len(weights)
        floor = round(rng.uniform(0, 0.6), 2) * rules["floors_vary"]
        ads = []
        for number, campaign in enumerate(who):
            bid, weight, click, quality = rng.lognormal([-0.4, 0, -3, -1], 0.5).round(4)
            row = {
                "deliveryPeriodIndex": day, "timeStepIndex": request * TICKS // requests,
                "pvIndex": request, "advertiserNumber": campaign, "budget": budgets[campaign],
                "CPAConstraint": 10, "pValue": round(bid * rng.uniform(0.1, 0.12), 5), "bid": bid,
                "adSlot": 0, "xi": 0, "cost": 0.0,
            }  # fmt: skip
            columns = {
                "floor": (rules["floors_vary"], floor), "rankWeight": (rules["weighted"], weight),
                "pClick": (rules["squash"], click), "quality": (rules["quality"], quality),
                "slots": (rules["slots_vary"], slots), "adId": (rules["several_ads"], f"a{number}"),
            }  # fmt: skip
            rows.append(row | {name: x for name, (is_used, x) in columns.items() if is_used})
            weight = weight if rules["weighted"] else 1
            weight *= click ** ((rules["squash"] or 1) - 1)
            weight *= quality if rules["quality"] == "multiplied" else 1
            added = rules["xi"] * quality * (rules["quality"] == "added")
            ads.append(references.Ad(campaign, bid, weight, added, max(floor, rules["floor"])))
        before = len(out)
        sales = clear(ads, rules["pricing"], weights[:slots], rules["increment"], left, out)
        ran_out += len(out) - before
        for slot, (k, price) in enumerate(sales):
            rows[k - len(ads)] |= {"adSlot": slot + 1, "xi": 1, "cost": price}
            revenue += weights[slot] * price
    return pd.DataFrame(rows), revenue, ran_out
