"""Trains a grid of eta, xi, errors, revenue floors and seeds, and evaluates every cell."""

from typing import Any

import jax
from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.boosts import methods
from qboost_jax.cli import comparison, flag_groups, from_flags, runtime
from qboost_jax.cli.days import days_of
from qboost_jax.cli.devices import start_devices
from qboost_jax.cli.job import Job
from qboost_jax.evaluation.grid import over_seeds, points_of
from qboost_jax.evaluation.sweep import sweep
from qboost_jax.market.blocks import Layout
from qboost_jax.reports import plots, sweep_views, tables
from qboost_jax.storage.sweep_parts import SweepParts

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
    from_flags.check_early(flags)
    methods.trained(flags.method)
    baselines = [*methods.BASELINES, *(flags.methods or ())]
    for name in baselines:
        methods.parse(name)
    axes: dict[str, Any] = {
        axis: from_flags.parsed(flags, axis, int if axis == "seeds" else float)
        or [flags[single].value]
        for axis, single in _AXES.items()
    }
    floors = axes.pop("revenue_floors")
    from_flags.check_floors(floors)
    cells = len(points_of(from_flags.market_of(flags), **axes))
    experiment = from_flags.experiment_of(flags, days_of(flags, trains=True), Layout(flags.chunk))
    study, days = experiment.study, experiment.eval_days
    if flags.bidders == "logged":
        runtime.say("note: logged bids do not react to a boost; --bidders=paced starts from them")
    saved = runtime.folder_for("sweep", flags, experiment.config)

    with runtime.output("sweep", flags, experiment.config) as folder:
        if (saved / comparison.RESULTS).exists():
            rows = files.read_json(saved / comparison.RESULTS, "cells")["cells"]
        else:
            if begun := len(list(saved.glob("parts/cell-*"))):
                runtime.say(f"resuming {begun} of {cells} cells")
            parts = SweepParts(saved / "parts", folder / "parts", flags.checkpoint_seconds)
            with (
                runtime.deferred_interrupt() as interrupted,
                runtime.progress("cell-days", cells * (len(study.days) + len(days))) as advance,
            ):

                def on_day(cell_days: int) -> None:
                    advance(cell_days)
                    if interrupted.is_set():
                        raise KeyboardInterrupt

                rows = sweep(
                    study, flags.method, days, **axes, revenue_floors=floors, baselines=baselines,
                    batch=flags.batch, mesh=mesh, vectorise=flags.vectorise, on_day=on_day,
                    keeper=parts,
                )  # fmt: skip
            summary = over_seeds(rows)
            files.write_text(folder / "sweep.csv", tables.csv_text(rows))
            plots.save(sweep_views.heat_maps(summary, flags.method), folder / "heat_maps.png")
            results = {"config": experiment.config, "cells": rows, "over_seeds": summary}
            files.write_json(folder / comparison.RESULTS, results)
        files.remove(folder / "parts")
        if not jax.process_index():
            print(sweep_views.table(over_seeds(rows)).plain())


JOB = Job(__doc__, define, run)
