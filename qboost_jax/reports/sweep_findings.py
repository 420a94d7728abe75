"""What a sweep found, in plain sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qboost_jax.evaluation.grid import AXES, over_seeds
from qboost_jax.evaluation.summary import LOSING, Row
from qboost_jax.reports import assumptions, party_views, sweep_views
from qboost_jax.reports.findings import WELFARE
from qboost_jax.reports.page import ASSUMED, GAINED, PAID, SURE, Findings
from qboost_jax.reports.prose import called, counted, more_or_less, points, share, span


def _gain(row: Row) -> str:
    return points({"mean": row["gain"], "ci95": row["gain_ci95"]})


def _at(rows: Sequence[Row], setting: Row, method: str) -> list[Row]:
    """Those of `method` at the same setting: one of a summary, or a cell for each seed."""
    alike = (row for row in rows if all(row.get(axis) == setting[axis] for axis in AXES))
    return [row for row in alike if row["method"] == method]


def _advertisers(cells: Sequence[Row], best: Row) -> Iterator[str]:
    own, usual = (_at(cells, best, method) for method in (best["method"], best["baseline"]))
    if all(cell.get("cost_per_conversion") for cell in (*own, *usual)):
        costs = [np.mean([cell["cost_per_conversion"] for cell in x]) for x in (own, usual)]
        losers = np.mean([cell["losers"] for cell in own])
        yield (
            f"At the best setting, advertisers pay {more_or_less(costs[0] / costs[1] - 1)} for a "
            f"conversion, and conversions fall by over {1 - LOSING:.0%} for {losers:,.0f} of them."
        )


def _sure(rows: Sequence[Row], days: int) -> Iterator[str]:
    if (seeds := rows[0]["seeds"]) > 1:
        yield f"Each ± is a 95% interval over {seeds} seeds, on the same {counted(days, 'day')}."
    else:
        yield (
            f"Each setting has one seed and {counted(days, 'day')}, so there is no interval. "
            "Settings within a point of each other may change places: give several --seeds."
        )
    if len(rows) > 1:
        yield "The best setting is picked on the days that it is judged on, which flatters it."
    yield "This is one market. Before choosing a setting, train it and run the stress test."


def of_sweep(results: Mapping[str, Any]) -> Findings:
    """Of the `results.json` of `sweep`."""
    name, summary = results["config"]["method"], over_seeds(results["cells"])
    rows = [row for row in summary if row["method"] == name and row["gain"] is not None]
    assumed = {ASSUMED: assumptions.of(results)}
    if not rows:
        return Findings("This market has no welfare to gain: its optimum is 0.", assumed)
    worst, best = (pick(rows, key=lambda row: row["gain"]) for pick in (min, max))
    where, against = sweep_views.describe(best, summary), called(best["baseline"])
    kept = [row["revenue_share"] for row in rows if row["revenue_share"] is not None]
    headline = (
        f"Over {counted(len(rows), 'setting')}, {name} changes welfare by "
        f"{span([worst['gain'], best['gain']], '+')} points against {against}"
        + (f", at {span(kept)}% of the revenue." if kept else ".")
    )
    headline += f" At the best of them: {party_views.who_loses(sweep_views.changes(best))}"
    rivals = {row["method"] for row in summary} - {name}
    leads = sum(
        all(row["welfare"] > _at(summary, row, rival)[0]["welfare"] for rival in rivals)
        for row in rows
    )
    gained = [
        f"It does best at {where}: {_gain(best)}, for {share(best['efficiency'])} of the optimum.",
        *[f"It does worst at {sweep_views.describe(worst, summary)}: {_gain(worst)}."]
        * (worst is not best),
        f"It has more welfare than all the others at {leads} of {counted(len(rows), 'setting')}.",
        WELFARE,
    ]
    paid = list(_advertisers(results["cells"], best))
    if best["revenue_share"] is not None:
        revenue = share(best["revenue_share"], best["revenue_share_ci95"])
        paid.insert(0, f"At the best setting, the platform's revenue is {revenue} of {against}'s.")
    sure = list(_sure(rows, len(results["config"]["eval_days"])))
    sections = {GAINED: gained, PAID: paid or ["There is no revenue to compare."], SURE: sure}
    return Findings(headline, sections | assumed)
