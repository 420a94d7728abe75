"""The serving contract of docs/serving.md in plain Python: a model for a port.

python examples/plain_server.py docs/worked_auctions.json
"""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

#: A row of the table, a candidate, or an auction's rules.
Record = Mapping[str, Any]
FIELDS = ("boosts", "reserves", "bonuses", "knees", "soft_floors")


class Entry:
    """A candidate, with its offer."""

    def __init__(self, candidate: Record, row: Record) -> None:
        v, q = candidate["v"], candidate["q"]
        offer = (max(row[f"{field}_v"] * v + row[f"{field}_q"] * q, 0) for field in FIELDS)
        boost, reserve, self.bonus, self.knee, self.soft_floor = offer
        self.campaign, self.bid = candidate["campaign"], candidate["bid"]
        self.weight = candidate.get("rank_weight", 1)
        self.least = max(reserve, candidate.get("floor", 0))
        self.head_start = row.get("quality_weight", 1) * q + boost
        earned = self.bonus * (self.bid / self.knee if self.bid < self.knee else 1)
        self.score = self.weight * self.bid + self.head_start + earned

    def threshold(self, rival: "Entry | None", increment: float) -> float:
        """The least bid that would hold its place, with `rival` behind it."""
        if rival is None:
            return self.least
        short, span = rival.score - self.head_start, self.weight * self.knee + self.bonus
        on_the_ramp = short * self.knee / span if span > 0 else 0
        past_it = (short - self.bonus) / self.weight if self.weight > 0 else 0
        return max(max(on_the_ramp, past_it, 0) + increment, self.least)


def sell(table: Sequence[Record], candidates: Sequence[Record], rules: Record) -> list[tuple]:
    """The campaign and the price for each slot that is sold, from the top."""
    places = {row["campaign"]: place for place, row in enumerate(table)}
    entries = [Entry(x, table[places[x["campaign"]]]) for x in candidates]
    ranked = [x for x in entries if x.bid >= x.least]
    ranked.sort(key=lambda x: (-x.score, places[x.campaign]))
    weights, increment = rules.get("slot_weights", [1]), rules.get("price_increment", 0)
    rivals = [*ranked[1:], *[None] * len(weights)]
    steps = [above - below for above, below in zip(weights, [*weights[1:], 0], strict=True)]
    sales = []
    for slot, winner in enumerate(ranked[: len(weights)]):
        least = [winner.threshold(rival, increment) for rival in rivals[: len(weights)]]
        price = {
            "gsp": least[slot],
            "vcg": sum(steps[k] * least[k] for k in range(slot, len(weights))) / weights[slot],
            "first_price": winner.bid,
        }[rules.get("pricing", "gsp")]
        sales.append((winner.campaign, min(max(price, winner.soft_floor), winner.bid)))
    return sales


def failures(path: Path) -> list[str]:
    """The names of the worked auctions that `sell` gets wrong."""
    worked = json.loads(path.read_text(encoding="utf-8"))

    def is_right(case: Record) -> bool:
        sales = sell(case["table"], case["candidates"], case["rules"])
        prices = zip(sales, case["prices"], strict=True)
        return [campaign for campaign, _ in sales] == case["winners"] and all(
            math.isclose(got, price, abs_tol=worked["tolerance"]) for (_, got), price in prices
        )

    return [case["name"] for case in worked["auctions"] if not is_right(case)]


if __name__ == "__main__":
    if wrong := failures(Path(sys.argv[1])):
        sys.exit(f"wrong: {'; '.join(wrong)}")
    print("every worked auction is right")
