"""The `stress` job's work, which `train --stress` also does."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from absl.flags import FlagValues

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.cli import runtime
from qboost_jax.cli.from_flags import Experiment
from qboost_jax.cli.runtime import say
from qboost_jax.evaluation.advertisers import figures_of
from qboost_jax.evaluation.scores import DayScore
from qboost_jax.evaluation.stress import Stress, stress
from qboost_jax.learning.robust_fitting import DEFAULT_FLOOR
from qboost_jax.learning.scenarios import STRESS
from qboost_jax.market.rules import Market
from qboost_jax.reports import plots, stress_views
from qboost_jax.reports.advertisers import write_stress_table
from qboost_jax.storage.populations import stress_markets

#: What `play` adds to `results.json`.
FIELDS = (*Stress._fields, "verdicts")


def markets_of(flags: FlagValues, experiment: Experiment) -> dict[str, Market]:
    market = experiment.study.market
    markets = stress_markets(market, experiment.earlier_day, flags.bidder_dir, flags.auctionnet_dir)
    if left_out := [name for name in STRESS if name not in markets]:
        say(f"note: the scenarios {', '.join(left_out)} need budgets, and are left out")
    return markets


def play(
    flags: FlagValues,
    experiment: Experiment,
    markets: Mapping[str, Market],
    methods: Mapping[str, BoostMethod],
    folder: Path,
) -> dict[str, Any]:
    """Writes the plot and the table of advertisers, and returns the `FIELDS`."""
    floor = DEFAULT_FLOOR if flags.revenue_floor is None else flags.revenue_floor

    def write_table(scores: Mapping[tuple[str, str], list[DayScore]]) -> None:
        figures = {run: figures_of(days) for run, days in scores.items()}
        names = experiment.eval_days[0].advertisers.names
        write_stress_table(folder / "stress_advertisers.parquet", figures, names)

    with runtime.progress("stress, days", len(experiment.eval_days)) as advance:
        found = stress(
            methods, markets, experiment.eval_days, revenue_floor=floor,
            max_cost_rise=flags.max_cost_rise, declaring=flags.declaring,
            layout=experiment.study.layout, on_day=advance, on_scores=write_table,
        )  # fmt: skip
    for scenario, rows in found.scenarios.items():
        if restless := [name for name, row in rows.items() if not row["settled"]]:
            say(f"warning: {scenario} bidders had not always settled under {', '.join(restless)}")
    plots.save(stress_views.plot(found, floor), folder / "stress.png")
    verdicts = {
        name: stress_views.verdict(found, name, floor, flags.max_cost_rise)
        for name in found.summary
    }
    return {**found._asdict(), "verdicts": verdicts}


def show(results: Mapping[str, Any]) -> None:
    if not jax.process_index():
        found = Stress._make(results[field] for field in Stress._fields)
        print(stress_views.text(found, results["verdicts"]))
