"""The paper's tables from our runs, with its own figures in the row below each of ours."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from qboost_jax.evaluation.summary import Row, half_width
from qboost_jax.paper import published
from qboost_jax.paper.design import ABLATIONS, PAPER_BASELINES, PARTS, VALUE_ONLY_BASELINES
from qboost_jax.reports.tables import Table, amount, percent

#: `results[part][population]` holds `methods` (summary rows) and `losses` (by trained method).
Results: TypeAlias = Mapping[str, Mapping[str, Mapping[str, Any]]]


class Titled(NamedTuple):
    title: str
    table: Table


def _mean(figure: str) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        mean, spread = amount(row[figure]), half_width(row["days"][figure])
        return mean if spread is None else f"{mean} ± {spread:,.{len(mean.partition('.')[2])}f}"

    return cell


def _efficiency(row: Row) -> str:
    return percent(row["efficiency"], row["efficiency_ci95"], digits=1)


def _revenue_share(row: Row) -> str:
    return percent(**row["revenue_share"], digits=0)


def _grid(
    runs: Mapping[str, Mapping[str, Any]],
    methods: Sequence[str],
    cell: Callable[[Row], str],
    paper: Mapping[str, Sequence[float]] | None = None,
    paper_cell: Callable[[float], str] = "{:,.2f}".format,
) -> Table:
    rows = []
    for method in methods:
        rows.append([method, *(cell(run["methods"][method]) for run in runs.values())])
        if paper and method in paper:
            figures = dict(zip(published.POPULATIONS, paper[method], strict=True))
            rows.append([f"{method} (paper)", *(paper_cell(figures[name]) for name in runs)])
    return Table(["method", *runs], rows)


def best_rival(rows: Mapping[str, Row], rivals: Sequence[str]) -> str:
    return max(rivals, key=lambda name: rows[name]["welfare"])


def _margins(results: Results) -> Table:
    """Each headline method against the best of its rivals in each population."""
    paper_rivals = (*PAPER_BASELINES, *VALUE_ONLY_BASELINES)
    contests = {
        "qboost": ("main", "qboost", paper_rivals),
        "qboost_literal": ("main", "qboost_literal", paper_rivals),
        "qboost, ξ = 0.1": ("xi_0.1", "qboost", PAPER_BASELINES),
        "qboost, ξ = 10": ("xi_10", "qboost", PAPER_BASELINES),
        "qboost_budget, money": ("money", "qboost_budget", PARTS["money"].methods[1:]),
    }
    rows = []
    for label, (part, method, rivals) in contests.items():
        runs = [run["methods"] for run in results[part].values()]
        gains = (run[method]["gain_over"][best_rival(run, rivals)] for run in runs)
        rows.append([label, *(percent(**gain, sign="+", digits=1) for gain in gains)])
    ours, *others = published.WELFARE.values()
    margins = {
        name: (ours[i] - max(row[i] for row in others)) / published.OPTIMUM
        for i, name in enumerate(published.POPULATIONS)
    }
    rows.insert(
        1, ["qboost (paper)", *(percent(margins[p], sign="+", digits=1) for p in results["main"])]
    )
    return Table(["method", *results["main"]], rows)


def all_tables(results: Results) -> dict[str, Titled]:
    """By file name. Every ± is a 95% interval over the evaluation days."""
    main, money = results["main"], results["money"]
    common, in_money = PARTS["xi_10"].methods, PARTS["money"].methods
    daily, ablated = (*common, *VALUE_ONLY_BASELINES), ("qboost", *ABLATIONS)
    welfare, revenue = _mean("welfare"), _mean("revenue")

    def of_optimum(value: float) -> str:
        return f"{100 * value / published.OPTIMUM:.1f}"

    contents = {
        "margin": ("Gain over the best baseline, points of the optimum", _margins(results)),
        "welfare": ("Daily welfare", _grid(main, daily, welfare, published.WELFARE)),
        "efficiency": (
            "Efficiency, %",
            _grid(main, daily, _efficiency, published.WELFARE, of_optimum),
        ),
        "revenue": ("Daily revenue", _grid(main, daily, revenue, published.REVENUE)),
        "revenue_share": (
            "Revenue, % of no boost's",
            _grid(main, (*daily, *ABLATIONS), _revenue_share),
        ),
        "overspend": ("Daily overspend", _grid(main, daily, _mean("overspend"))),
        "ablation": ("Ablation: daily welfare", _grid(main, ablated, welfare, published.ABLATION)),
        "commercial": (
            "Commercial welfare alone, which is what the paper reports for value-only methods",
            _grid(main, (*daily, *ABLATIONS), _mean("commercial_welfare")),
        ),
        "xi_0.1": (
            "Daily welfare, ξ = 0.1",
            _grid(results["xi_0.1"], common, welfare, published.WELFARE_XI_TENTH),
        ),
        "xi_0.1_revenue": ("Daily revenue, ξ = 0.1", _grid(results["xi_0.1"], common, revenue)),
        "xi_10": (
            "Daily welfare, ξ = 10",
            _grid(results["xi_10"], common, welfare, published.WELFARE_XI_TEN),
        ),
        "xi_10_revenue": ("Daily revenue, ξ = 10", _grid(results["xi_10"], common, revenue)),
        "money": (
            "Money units, static quality: efficiency, %",
            _grid(money, in_money, _efficiency),
        ),
        "money_revenue": (
            "Money units: revenue, % of no boost's",
            _grid(money, in_money, _revenue_share),
        ),
    }
    return {name: Titled(*content) for name, content in contents.items()}
