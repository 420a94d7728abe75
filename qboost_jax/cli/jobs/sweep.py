"""Trains a grid of eta, xi, errors, revenue floors and seeds, and evaluates every cell."""

from pathlib import Path
from typing import Any

import jax
from absl.flags import FlagValues

from qboost_jax.boosts import methods
from qboost_jax.cli import finishing, flag_groups, from_flags, runtime
from qboost_jax.cli.days import days_of
from qboost_jax.cli.devices import start_devices
from qboost_jax.cli.job import Job
from qboost_jax.evaluation.grid import over_seeds, points_of
from qboost_jax.evaluation.sweep import sweep
from qboost_jax.learning.bench import check_floor
from qboost_jax.market.blocks import Layout
from qboost_jax.reports import plots, sweep_views, tables
from qboost_jax.storage.sweep_parts import SweepParts
from qboost_jax.support import files

#: Each list flag, and the flag that gives its one value by default.
_AXES = {
    "etas": "eta", "xis": "xi", "seeds": "seed", "value_noises": "value_noise",
    "value_biases": "value_bias", "revenue_floors": "revenue_floor",
}  # fmt: skip


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.experiment(definer)
    for axis, single in _AXES.items():
        definer.items(axis, [], f"An axis of the grid; by default --{single} alone.")
    definer.integer(
        "batch", None, "Cells trained at once; by default what fits 512 MB.", lower_bound=1
    )
    definer.boolean("vectorise", None, "Batches each operation over cells; by default, off a CPU.")


def run(flags: FlagValues) -> None:
    mesh = start_devices(flags)
    from_flags.check_trained(flags)
    own = from_flags.check_early(flags)
    baselines = [*methods.BASELINES, *(flags.methods or ())]
    axes: dict[str, Any] = {
        axis: from_flags.parsed(flags, axis, int if axis == "seeds" else float)
        or [flags[single].value]
        for axis, single in _AXES.items()
    }
    floors = axes.pop("revenue_floors")
    for floor in floors:
        check_floor(floor)
    cells = len(points_of(from_flags.market_of(flags), **axes))
    days = days_of(flags, trains=True)
    experiment = from_flags.experiment_of(flags, days, Layout(flags.chunk), own)
    if flags.bidders == "logged":
        runtime.say("note: logged bids do not react to a boost; --bidders=paced starts from them")

    def work(folder: Path) -> dict[str, Any]:
        saved = runtime.folder_for("sweep", flags, experiment.config)
        if begun := len(list(saved.glob("parts/cell-*"))):
            runtime.say(f"resuming {begun} of {cells} cells")
        parts = SweepParts(saved / "parts", folder / "parts", flags.checkpoint_seconds)
        total = cells * (len(days.train) + len(days.evaluation))
        with (
            runtime.deferred_interrupt() as interrupted,
            runtime.progress("cell-days", total) as advance,
        ):

            def on_day(cell_days: int) -> None:
                advance(cell_days)
                if interrupted.is_set():
                    raise KeyboardInterrupt

            rows = sweep(
                experiment.study, flags.method, days.evaluation, **axes, revenue_floors=floors,
                baselines=baselines, own=own.methods, batch=flags.batch, mesh=mesh,
                vectorise=flags.vectorise, on_day=on_day, keeper=parts,
            )  # fmt: skip
        summary = over_seeds(rows)
        files.write_text(folder / "sweep.csv", tables.csv_text(rows))
        plots.save(sweep_views.heat_maps(summary, flags.method), folder / "heat_maps.png")
        return {"cells": rows, "over_seeds": summary}

    results = finishing.results_of("sweep", flags, experiment, work, "cells", scratch="parts")
    if not jax.process_index():
        print(sweep_views.table(over_seeds(results["cells"])).plain())


JOB = Job(__doc__, define, run)
