"""Writes the worked auctions against which a server is tested. The simulator's auction clears them.

python examples/worked_auctions.py docs/worked_auctions.json
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qboost_jax as qb

FIELDS = qb.RampOffer._fields
COLUMNS = [f"{field}_{of}" for field in FIELDS for of in "vq"]
_RAMP = {"boosts_v": 1, "boosts_q": 1, "bonuses_v": 8, "bonuses_q": 8, "knees_v": 1}
_THREE_SLOTS = {"slot_weights": [1, 0.8, 0.6]}


def case(name: str, *entries: dict, **rules: object) -> dict:
    """Each entry has a candidate's figures, and any of its row's that are not 0."""
    table: dict[str, dict] = {}
    candidates = []
    for letter, entry in zip("abcdef", entries, strict=False):
        who = {"campaign": entry.get("campaign", letter)}
        row = {key: x for key, x in entry.items() if key in (*COLUMNS, "quality_weight")}
        table.setdefault(who["campaign"], who | dict.fromkeys(COLUMNS, 0) | row)
        candidates.append(who | {"v": 1, "q": 0} | {k: x for k, x in entry.items() if k not in row})
    rows = sorted(table.values(), key=lambda row: row["campaign"])
    return {"name": name, "rules": rules, "table": rows, "candidates": candidates}


def _one_rule_each() -> list[dict]:
    low, high, ramp = {"bid": 0.5}, {"bid": 1}, {"bid": 1} | _RAMP
    four = [ramp | {"v": v, "bid": 0.9 * v} for v in (1, 2, 1.5, 0.5)]
    return [
        case("an empty table gives a second-price auction", low, high),
        case("quality counts in the score, and lowers the price", high | {"q": 0.25}, low),
        case("a tie goes to the earlier row", high | {"campaign": "b"}, high | {"campaign": "a"}),
        case("a lone candidate pays nothing", high),
        case("a boost wins, and is not charged", low | {"boosts_v": 0.75}, high),
        case("a field is never under 0", high | {"q": -0.25, "boosts_q": 4}, low),
        case("a bid under its reserve stays out", high | {"reserves_v": 1.5}, low),
        case("a bid at its reserve takes part, and pays it", high | {"reserves_v": 1}, low),
        case("nobody reaches a reserve", low | {"reserves_v": 1}),
        case("a bid under the knee earns part of the bonus", ramp | low, ramp | {"v": 0.75}),
        case("the least bid lies past the knee", ramp | {"bid": 3}, ramp | {"bid": 2}),
        case("a knee of 0 gives the whole bonus", {"bid": 0, "bonuses_v": 2}, high),
        case("a soft floor lifts the price", high | {"soft_floors_v": 0.75}, low),
        case("a bid under its soft floor wins, and pays itself", low | {"soft_floors_v": 0.75}),
        case("a platform's floor", high | {"floor": 0.75}, low | {"floor": 0.75}),
        case("rank weights", ramp | {"rank_weight": 2}, ramp | {"v": 0.75, "rank_weight": 0.5}),
        case("an increment", high, low, price_increment=0.125),
        case("no increment without a rival", high | {"floor": 0.25}, price_increment=0.125),
        case("an increment stops at the bid", high, {"bid": 0.9375}, price_increment=0.125),
        case(
            "quality weighs less", *(x | {"quality_weight": 0.25} for x in (low | {"q": 1}, high))
        ),
        case("two ads of one campaign", high, low | {"campaign": "a"}, {"bid": 0.25}),
        *(case(f"three slots, {x}", *four, pricing=x, **_THREE_SLOTS) for x in ("gsp", "vcg")),
        case("three slots, first price", *four, pricing="first_price", **_THREE_SLOTS),
        case("more slots than candidates", *four[:2], pricing="vcg", **_THREE_SLOTS),
    ]


def _mixed(count: int) -> Iterator[dict]:
    rng = np.random.default_rng(0)
    highest = {
        "bid": 1.5, "v": 1.5, "q": 0.5, "floor": 0.2, "rank_weight": 2, "boosts_v": 4,
        "boosts_q": 4, "bonuses_v": 20, "bonuses_q": 20, "knees_v": 1.2, "reserves_v": 0.3,
        "soft_floors_v": 0.6,
    }  # fmt: skip
    for number in range(count):
        entries = [{k: round(rng.uniform(0, x), 3) for k, x in highest.items()} for _ in range(4)]
        rules = {"pricing": ("gsp", "vcg")[number % 2], "price_increment": 0.01}
        yield case(f"all together, {number + 1}", *entries, **rules, slot_weights=[1, 0.5])


def cleared(case: dict) -> dict:
    rows, rules = {row["campaign"]: row for row in case["table"]}, case["rules"]
    entries = sorted(case["candidates"], key=lambda x: x["campaign"])

    def column(name: str, usual: float = 0) -> np.ndarray:
        return np.array([[(rows[x["campaign"]] | x).get(name, usual) for x in entries]], float)

    v, q = column("v"), column("q")
    offer = (np.maximum(column(f"{x}_v") * v + column(f"{x}_q") * q, 0) for x in FIELDS)
    (winners,), (prices,) = qb.run_offer(
        column("bid"), column("quality_weight", 1) * q, qb.RampOffer._make(offer),
        qb.Auction(rules.get("pricing", "gsp"), rules.get("slot_weights", [1])),
        floors=column("floor"), rank_weights=column("rank_weight", 1),
        price_increment=rules.get("price_increment"),
    )  # fmt: skip
    names = [entries[winner]["campaign"] for winner in winners if winner >= 0]
    return case | {"winners": names, "prices": [round(float(x), 6) for x in prices[: len(names)]]}


def main(path: Path) -> None:
    lines = ",\n".join(json.dumps(cleared(x)) for x in (*_one_rule_each(), *_mixed(12)))
    path.write_text(f'{{"tolerance": 0.0001, "auctions": [\n{lines}\n]}}\n', encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
