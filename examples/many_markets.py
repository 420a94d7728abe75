"""The share of the gap to the optimum that `robust.flags` closes, in market after market.

python examples/many_markets.py runs/markets auctionnet marketplace kept my_log.parquet

A market is `auctionnet`, `marketplace`, the seed of a varied one, `kept` for the twenty that are
kept for final tests, or a log. The folder's `markets.json` gains each one as it ends, and what it
has is not measured again. `--rivals=` leaves the rivals out, which saves most of the time.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qboost_jax as qb
from qboost_jax.errors import InputError
from qboost_jax.experiment.settings import SIZES
from qboost_jax.learning.profile import usual_counts
from qboost_jax.market.varied_traits import KEPT_SEEDS
from qboost_jax.reports import plots
from qboost_jax.support import files

OURS, SHIPPED, RIVALS = "qboost_robust", "shipped", ("dual_robust", "msvv", "resolve")
BIDDERS, SHARES = ("paced", "best_response"), ("revenue", "value", "quality")
#: Bidders whom no method is fitted with. They are measured too, but not drawn.
UNMET = ("iql", "mopo")
#: By bidders and method: the `gap`, the share of it `closed`, and shares of no boost's `SHARES`.
Found = dict[str, dict[str, dict[str, float]]]
_GAP_ROUNDING = 3e-4


def settings_of(market: str) -> tuple[dict[str, Any], Sequence]:
    """Those that pick the market and its unseen days; and its training days."""
    unseen = {"eval_days": "7001-7010"}
    if market.isdigit():
        days = qb.VariedDays(range(100), market_seed=int(market))
        return {"market": "varied", "market_seed": int(market), **unseen}, days
    if market in SIZES:
        source = qb.AuctionNetDays if market == "auctionnet" else qb.MarketplaceDays
        return {"market": market, **unseen}, source(range(100), 20_000)
    log = qb.read_log(market)
    names = list(log.days)
    if not (first := len(names) * 3 // 5):
        raise InputError(f"{market} has one day; it needs another, to train on")
    return {"log": log, "eval_days": names[first:]}, [log.days[x] for x in names[:first]]


def measure(market: str, names: Sequence[str], **more: Any) -> Found:  # noqa: ANN401
    own, days = settings_of(market)
    shipped = qb.shipped_policy(usual_counts(days))
    methods = {name: shipped if name == SHIPPED else name for name in names}
    asked = {"method": None, "scenarios": BIDDERS + UNMET, "declaring": 0, **own, **more}
    scenarios = qb.compare(methods, flagfile="robust", **asked).results["scenarios"]

    def figures(row: dict, baseline: dict) -> dict[str, float]:
        gap = 1 - baseline["efficiency"]
        found = {"gap": gap, "closed": row["gain_over"]["no_boost"]["mean"] / gap}
        found |= {name: row[name] / baseline[name] for name in SHARES}
        return {name: round(x, 4) for name, x in found.items()}

    return {
        bidders: {name: figures(rows[name], rows["no_boost"]) for name in names}
        for bidders, rows in scenarios.items()
    }


def named(markets: Sequence[str]) -> dict[str, str]:
    """The markets, by their names in the results."""
    found: dict[str, str] = {}
    for market in (y for x in markets for y in (map(str, KEPT_SEEDS) if x == "kept" else [x])):
        name = f"varied {market}" if market.isdigit() else Path(market).stem
        if found.setdefault(name, market) != market:
            raise InputError(f"{found[name]} and {market} would both be called {name}; rename one")
    return found


def plot(markets: dict[str, Found]) -> Figure:
    """A hollow mark kept under 95% of revenue."""
    order = sorted(markets, key=lambda x: markets[x][BIDDERS[0]][OURS]["closed"])
    height = 0.24 * max(len(order), 8)
    figure, panels = plots.panels(1, len(BIDDERS), (5.2, 1.6 + height))
    looks = {OURS: ("o", "#002B7F"), SHIPPED: ("D", "#E69F00"), "best rival": ("s", "#5B9A1E")}
    for axes, bidders in zip(panels, BIDDERS, strict=True):
        rows = [markets[market][bidders] for market in order]
        for (name, (mark, colour)), shift in zip(looks.items(), (0, 0.18, -0.18), strict=True):
            among = RIVALS if name == "best rival" else [name]
            if not all(x in row for row in rows for x in among):
                continue
            best = [max((row[x] for x in among), key=lambda x: x["closed"]) for row in rows]
            closed = 100 * np.array([x["closed"] for x in best])
            axes.scatter(
                closed, np.arange(len(order)) + shift, marker=mark, edgecolors=colour,
                facecolors=[colour if x["revenue"] >= 0.95 else "white" for x in best], s=26,
                label=f"{name}: mean {closed.mean():.0f}%",
            )  # fmt: skip
        gaps = (100 * row[OURS]["gap"] for row in rows)
        names = [f"{plots.label(x)} ({gap:.0f})" for x, gap in zip(order, gaps, strict=True)]
        axes.set_yticks(range(len(order)), names)
        axes.axvline(0, color="#444444", lw=0.8)
        axes.set(title=f"{bidders} bidders", xlabel="% of the gap closed", xlim=(None, 100))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.6 / (0.6 + height)))
    panels[0].set_ylabel("market (its gap, in points)")
    figure.supxlabel("A hollow mark kept under 95% of revenue.", fontsize="small")
    return figure


def joined(market: str, stored: Found, new: Found) -> Found:
    """The gap is no boost's, so another one shows that the days or the settings have changed."""
    gaps = [x["gap"] for found in (stored, new) for x in found.get(BIDDERS[0], {}).values()]
    if np.ptp(gaps) > _GAP_ROUNDING:
        raise InputError(f"the folder has {market} from other days or settings; use a new folder")
    return {bidders: stored.get(bidders, {}) | new.get(bidders, {}) for bidders in stored | new}


def main(folder: Path, markets: Sequence[str], rivals: Sequence[str] = RIVALS) -> None:
    path = folder / "markets.json"
    found: dict[str, Found] = json.loads(path.read_text()) if path.exists() else {}
    for name, market in named(markets).items():
        own = found.get(name, {BIDDERS[0]: {}})
        if missing := [x for x in (OURS, SHIPPED, *rivals) if x not in own[BIDDERS[0]]]:
            own = found[name] = joined(name, own, measure(market, missing))
            files.write_text(path, json.dumps(found, indent=1) + "\n")
        for bidders, rows in own.items():
            each = (f"{k} {x['closed']:.0%} at {x['revenue']:.0%}" for k, x in rows.items())
            print(f"{name}, {bidders}: {', '.join(each)}", flush=True)
    plots.save(plot(found), folder / "markets.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("markets", nargs="+")
    parser.add_argument("--rivals", default=",".join(RIVALS))
    given = parser.parse_args()
    try:
        main(given.folder, given.markets, [x for x in given.rivals.split(",") if x])
    except InputError as error:
        sys.exit(f"error: {error}")
