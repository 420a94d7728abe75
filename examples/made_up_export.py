"""Writes a made-up platform's export, for the walkthrough in docs/logs.md.

python examples/made_up_export.py runs/export
"""

import datetime as dt
import gzip
import json
import sys
import uuid
import zoneinfo
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ZONE = zoneinfo.ZoneInfo("Europe/Berlin")
FIRST_DAY, DAYS = dt.date(2030, 3, 28), 6  # Clocks go forward on the 31st.
CAMPAIGNS, CANDIDATES, REQUESTS = 40, 8, 2000
#: The platform sells two slots by GSP. It ranks by bid × relevance, over a floor for each request.
EXPOSURE, INCREMENT_CPM = (1.0, 0.8), 1.0

rng = np.random.default_rng(0)
NAMES = [f"shop-{number}" for number in range(CAMPAIGNS)]
CPAS = np.round(rng.lognormal(np.log(20), 0.3, CAMPAIGNS), 2)
BUDGETS = np.round(rng.lognormal(np.log(8), 0.8, CAMPAIGNS), 2)
HABITS = rng.uniform(0.6, 1.1, CAMPAIGNS)  # The share of its value that each campaign bids.


def auctions(day: dt.date) -> Iterator[dict]:
    """A campaign that can no longer pay its bid stays in the log, without a price."""
    start, end = (
        dt.datetime.combine(day + dt.timedelta(k), dt.time(), ZONE).timestamp() for k in (0, 1)
    )
    left = BUDGETS.copy()
    for time in np.sort(rng.uniform(start, end, REQUESTS)):
        who = rng.choice(CAMPAIGNS, CANDIDATES, replace=False)
        pctr, pcvr = np.round(rng.lognormal(np.log([[0.04], [0.08]]), 0.3, (2, CANDIDATES)), 4)
        cpms = np.round(1000 * HABITS[who] * CPAS[who] * pctr * pcvr, 3)
        able = cpms / 1000 <= left[who]
        relevance, floor = np.round(rng.lognormal(0, 0.25, CANDIDATES), 2), rng.choice([20, 40, 60])
        scores = relevance * cpms
        ranked = [k for k in np.argsort(-scores) if able[k] and cpms[k] >= floor]
        bids = [
            {"campaign_id": NAMES[i], "pctr": pctr[k], "pcvr": pcvr[k], "relevance": relevance[k]}
            | ({"cpm": cpms[k]} if able[k] else {})
            for k, i in enumerate(who)
        ]
        for slot, (k, exposure) in enumerate(zip(ranked, EXPOSURE, strict=False), 1):
            least = scores[ranked[slot]] / relevance[k] + INCREMENT_CPM if ranked[slot:] else 0
            price = round(float(np.clip(least, floor, cpms[k])), 3)
            bids[k] |= {"position": slot, "paid_cpm": price}
            left[who[k]] -= exposure * price / 1000
        request = str(uuid.UUID(bytes=rng.bytes(16)))
        yield {
            "auction_id": request,
            "time_ms": int(1000 * time),
            "floor_cpm": int(floor),
            "bids": bids,
        }


def opening_statistics(day: dt.date) -> str:
    """For the job `table`, as a day opens. The traffic is a forecast of its first half hour."""
    requests = REQUESTS / 48
    offered = requests * CANDIDATES / CAMPAIGNS * CPAS * 0.04 * 0.08
    rows = (
        f"{day},0,{requests:.0f},{name},{budget},{cpa},0,0,{value:.3f},0\n"
        for name, budget, cpa, value in zip(NAMES, BUDGETS, CPAS, offered, strict=True)
    )
    header = "day,tick,requests,campaign,budget,cpa,spend,value_won,value_offered,quality_offered"
    return f"{header}\n{''.join(rows)}"


def main(folder: Path) -> None:
    for day in (FIRST_DAY + dt.timedelta(k) for k in range(DAYS)):
        path = folder / "bids" / f"date={day}" / "part-0.jsonl.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        with gzip.open(path, "wt") as file:
            file.writelines(json.dumps(auction) + "\n" for auction in auctions(day))
    rows = (
        f"{name},{budget},{cpa}\n" for name, budget, cpa in zip(NAMES, BUDGETS, CPAS, strict=True)
    )
    (folder / "campaigns.csv").write_text("campaign_id,daily_budget,target_cpa\n" + "".join(rows))
    (folder / "tick-0.csv").write_text(opening_statistics(FIRST_DAY + dt.timedelta(DAYS)))


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/export"))
