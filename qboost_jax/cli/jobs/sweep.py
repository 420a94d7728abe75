"""Trains a grid of eta, xi and seeds as one vmapped program, and evaluates every cell."""

import jax
import numpy as np
from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.boosts import methods
from qboost_jax.cli import comparison, flag_groups, from_flags, runtime
from qboost_jax.cli.days import days_of
from qboost_jax.cli.devices import start_devices
from qboost_jax.cli.job import Job
from qboost_jax.evaluation.summary import Row, half_width
from qboost_jax.evaluation.sweep import cell_studies, sweep
from qboost_jax.market.blocks import Layout
from qboost_jax.reports import plots, tables


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.experiment(definer)
    definer.items("etas", [], "The grid's etas; by default --eta.")
    definer.items("xis", [], "The grid's xis; by default --xi.")
    definer.items("seeds", [], "The grid's seeds; by default --seed.")
    definer.integer(
        "batch", None, "Cells trained at once; by default what fits 512 MB.", lower_bound=1
    )
    definer.boolean("vectorise", None, "Batches each operation over cells; by default, off a CPU.")


def _table(rows: list[Row]) -> tables.Table:
    """Means over seeds."""
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault((row["method"], f"{row['eta']:g}", f"{row['xi']:g}"), []).append(row)
    body = []
    for key, seeds in groups.items():
        efficiency = [row["efficiency"] for row in seeds]
        means = (
            tables.amount(float(np.mean([r[k] for r in seeds]))) for k in ("welfare", "revenue")
        )
        figures = (None,) if None in efficiency else (np.mean(efficiency), half_width(efficiency))
        body.append([*key, tables.percent(*figures), *means])
    return tables.Table(["method", "eta", "xi", "efficiency %", "welfare", "revenue"], body)


def run(flags: FlagValues) -> None:
    mesh = start_devices(flags)
    from_flags.check_early(flags)
    methods.trained(flags.method)
    baselines = [*methods.BASELINES, *(flags.methods or ())]
    for name in baselines:
        methods.parse(name)
    etas = from_flags.parsed(flags, "etas", float) or [flags.eta]
    xis = from_flags.parsed(flags, "xis", float) or [flags.xi]
    seeds = from_flags.parsed(flags, "seeds", int) or [flags.seed]
    experiment = from_flags.experiment_of(flags, days_of(flags, trains=True), Layout(flags.chunk))
    study, days = experiment.study, experiment.eval_days
    if flags.bidders == "logged":
        runtime.say("note: logged bids do not react to a boost; --bidders=paced starts from them")
    cells = len(cell_studies(study, etas, xis, seeds))
    finished = runtime.folder_for("sweep", flags, experiment.config) / comparison.RESULTS

    with runtime.output("sweep", flags, experiment.config) as folder:
        if finished.exists():
            rows = files.read_json(finished, "cells")["cells"]
        else:
            with runtime.progress("cell-days", cells * (len(study.days) + len(days))) as advance:
                rows = sweep(
                    study, flags.method, days, etas, xis, seeds, baselines=baselines,
                    revenue_floor=flags.revenue_floor, batch=flags.batch, mesh=mesh,
                    vectorise=flags.vectorise, on_day=advance,
                )  # fmt: skip
            files.write_text(folder / "sweep.csv", tables.csv_text(rows))
            plots.save(plots.heat_maps(rows, flags.method), folder / "heat_maps.png")
            files.write_json(
                folder / comparison.RESULTS, {"config": experiment.config, "cells": rows}
            )
        if not jax.process_index():
            print(_table(rows).plain())


JOB = Job(__doc__, define, run)
