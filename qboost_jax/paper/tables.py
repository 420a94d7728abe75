"""The paper's tables from our runs, with its own figures in the row below each of ours."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qboost_jax.evaluation.intervals import half_width
from qboost_jax.evaluation.summary import Row
from qboost_jax.paper import published
from qboost_jax.paper.design import (
    ABLATIONS,
    PAPER_BASELINES,
    PARTS,
    VALUE_ONLY_BASELINES,
    seeds_of,
)
from qboost_jax.reports import party_views
from qboost_jax.reports.page import Titled
from qboost_jax.reports.tables import Table, amount, percent

#: Holds `methods` (summary rows), and `losses` and `rounds` by trained method.
Run: TypeAlias = Mapping[str, Any]
#: By part, then by population.
Results: TypeAlias = Mapping[str, Mapping[str, Run]]

_RIVALS = (*PAPER_BASELINES, *VALUE_ONLY_BASELINES)


def _mean(figure: str) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        mean, spread = amount(row[figure]), half_width(row["days"][figure])
        return mean if spread is None else f"{mean} ± {spread:,.{len(mean.partition('.')[2])}f}"

    return cell


def _efficiency(row: Row) -> str:
    return percent(row["efficiency"], row["efficiency_ci95"], digits=1)


def _revenue_share(row: Row) -> str:
    return percent(**row["revenue_share"], digits=0)


def _paper_cells(
    figures: Iterable[float], populations: Iterable[str], cell: Callable[[float], str]
) -> list[str]:
    """A user's own bidders have no column in the paper."""
    known = dict(zip(published.POPULATIONS, figures, strict=True))
    return [cell(known[name]) if name in known else "-" for name in populations]


def _grid(
    runs: Mapping[str, Run],
    methods: Sequence[str],
    cell: Callable[[Row], str],
    paper: Mapping[str, Sequence[float]] | None = None,
    paper_cell: Callable[[float], str] = "{:,.2f}".format,
) -> Table:
    rows = []
    for method in methods:
        rows.append([method, *(cell(run["methods"][method]) for run in runs.values())])
        if paper and method in paper:
            rows.append([f"{method} (paper)", *_paper_cells(paper[method], runs, paper_cell)])
    return Table(["method", *runs], rows)


def best_rival(rows: Mapping[str, Row], rivals: Sequence[str]) -> str:
    return max(rivals, key=lambda name: rows[name]["welfare"])


def margin(run: Run, method: str) -> float:
    """Its gain over the best of the paper's baselines, as a share of the optimum."""
    rows = run["methods"]
    rival = best_rival(rows, [name for name in _RIVALS if name in rows])
    return 0 if rival == method else rows[method]["gain_over"][rival]["mean"] or 0


def mean_margin(run: Run, method: str) -> float:
    """Over its training seeds."""
    return float(np.mean([margin(run, name) for name in seeds_of(method, run["methods"])]))


def paper_margins() -> np.ndarray:
    """By the paper's populations."""
    ours, *others = published.WELFARE.values()
    return (ours - np.max(others, axis=0)) / published.OPTIMUM


def over_seeds(shares: Sequence[float | None], sign: str = "") -> str:
    """Their mean in percent, with its 95% interval if there are several."""
    known = [x for x in shares if x is not None]
    return percent(float(np.mean(known)), half_width(known), sign, 1) if known else "n/a"


def _margins(results: Results) -> Table:
    """Each headline method against the best of its rivals in each population."""
    contests = {
        "qboost": ("main", "qboost", _RIVALS),
        "qboost_literal": ("main", "qboost_literal", _RIVALS),
        "qboost, ξ = 0.1": ("xi_0.1", "qboost", PAPER_BASELINES),
        "qboost, ξ = 10": ("xi_10", "qboost", PAPER_BASELINES),
        "qboost_budget, money": ("money", "qboost_budget", PARTS["money"].methods[1:]),
        "uniform_c, low bids": ("low_bids", "uniform_c", PAPER_BASELINES),
    }
    rows = []
    for label, (part, method, rivals) in contests.items():
        if part in results:
            runs = [run["methods"] for run in results[part].values()]
            gains = (run[method]["gain_over"][best_rival(run, rivals)] for run in runs)
            rows.append([label, *(percent(**gain, sign="+", digits=1) for gain in gains)])
    paper = _paper_cells(paper_margins(), results["main"], lambda x: percent(x, None, "+", 1))
    rows.insert(1, ["qboost (paper)", *paper])
    return Table(["method", *results["main"]], rows)


def _seeds(main: Mapping[str, Run]) -> Table:
    figures: dict[str, Callable[[Run, str], float | None]] = {
        "efficiency": lambda run, name: run["methods"][name]["efficiency"],
        "gain over the best baseline": margin,
        "revenue": lambda run, name: run["methods"][name]["revenue_share"]["mean"],
    }

    def cell(run: Run, label: str) -> str:
        shares = [figures[label](run, name) for name in seeds_of("qboost", run["methods"])]
        return over_seeds(shares, "+" if label.startswith("gain") else "")

    rows = [[label, *(cell(run, label) for run in main.values())] for label in figures]
    return Table(["qboost", *main], rows)


def _training(main: Mapping[str, Run]) -> Table:
    def cell(rounds: Sequence[tuple[int, float | None]]) -> str:
        days, last = rounds[-1]
        before = rounds[-2][1] if len(rounds) > 1 else None
        if last is None:
            return f"{days} (diverged)"
        return f"{days} ({100 * (last / before - 1):+z.2f})" if before else str(days)

    names = next(iter(main.values()))["rounds"]
    rows = [[name, *(cell(run["rounds"][name]) for run in main.values())] for name in names]
    return Table(["network", *main], rows)


def _bid_levels(results: Results) -> Table:
    def level(run: Run) -> str:
        row = run["methods"]["no_boost"]
        return f"{row['revenue'] / (row['welfare'] or np.inf):.1f}"

    theirs = np.divide(published.REVENUE["no_boost"], published.WELFARE["no_boost"])
    rows = [
        ["AuctionNet's bids", *map(level, results["main"].values())],
        ["low bids", *map(level, results["low_bids"].values())],
        ["the paper", *_paper_cells(theirs, results["main"], "{:.1f}".format)],
    ]
    return Table(["", *results["main"]], rows)


def _of_optimum(value: float) -> str:
    return f"{100 * value / published.OPTIMUM:.1f}"


def _main_tables(main: Mapping[str, Run]) -> Iterator[tuple[str, str, Table]]:
    daily, ablated = (*PARTS["xi_10"].methods, *VALUE_ONLY_BASELINES), ("qboost", *ABLATIONS)
    every, welfare = (*daily, *ABLATIONS), _mean("welfare")
    yield "welfare", "Daily welfare", _grid(main, daily, welfare, published.WELFARE)
    efficiency = _grid(main, every, _efficiency, published.WELFARE, _of_optimum)
    yield "efficiency", "Efficiency, %", efficiency
    yield "revenue", "Daily revenue", _grid(main, daily, _mean("revenue"), published.REVENUE)
    yield "revenue_share", "Revenue, % of no boost's", _grid(main, every, _revenue_share)
    changes = {
        f"{name}, {population}": party_views.of_method(run["methods"], name)
        for name in ("qboost", "qboost_literal")
        for population, run in main.items()
    }
    yield "parties", "The three parties", party_views.table(changes, "no_boost")
    yield "overspend", "Daily overspend", _grid(main, daily, _mean("overspend"))
    yield "ablation", "Ablation: daily welfare", _grid(main, ablated, welfare, published.ABLATION)
    title = "Commercial welfare alone, which is what the paper reports for value-only methods"
    yield "commercial", title, _grid(main, every, _mean("commercial_welfare"))
    first = next(iter(main.values()))
    if len(seeds_of("qboost", first["methods"])) > 1:
        yield "seeds", "qboost in % and points; ± is over training seeds", _seeds(main)
    if first.get("rounds"):
        title = "Days trained (% of validation welfare that the last doubling added)"
        yield "training", title, _training(main)


def _other_tables(results: Results) -> Iterator[tuple[str, str, Table]]:
    for part, paper in (
        ("xi_0.1", published.WELFARE_XI_TENTH),
        ("xi_10", published.WELFARE_XI_TEN),
    ):
        if runs := results.get(part):
            names, xi = PARTS[part].methods, f"ξ = {PARTS[part].settings['xi']:g}"
            yield part, f"Daily welfare, {xi}", _grid(runs, names, _mean("welfare"), paper)
            yield f"{part}_revenue", f"Daily revenue, {xi}", _grid(runs, names, _mean("revenue"))
    titles = {"money": "Money units, static quality", "low_bids": "All bids divided by 100"}
    for part, title in titles.items():
        if runs := results.get(part):
            names = PARTS[part].methods
            yield part, f"{title}: efficiency, %", _grid(runs, names, _efficiency)
            shares = _grid(runs, names, _revenue_share)
            yield f"{part}_revenue", f"{title}: revenue, % of no boost's", shares
    if "low_bids" in results:
        yield "bid_levels", "Revenue for each unit of welfare, with no boost", _bid_levels(results)


def all_tables(results: Results) -> dict[str, Titled]:
    """By file name, for the parts that were run."""
    margins = ("margin", "Gain over the best baseline, points of the optimum", _margins(results))
    contents = (margins, *_main_tables(results["main"]), *_other_tables(results))
    return {name: Titled(title, table) for name, title, table in contents}
