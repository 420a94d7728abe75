"""Trains a grid of eta, xi, errors, revenue floors and seeds, and evaluates every cell."""

import logging
from typing import Any

import jax

from qboost_jax.cli.job import Job, command
from qboost_jax.evaluation.grid import over_seeds, points_of
from qboost_jax.experiment.experiment import Experiment, set_up
from qboost_jax.experiment.outputs import PARTS, Folder, output
from qboost_jax.experiment.runner import check_simulator
from qboost_jax.experiment.settings import EXPERIMENT
from qboost_jax.experiment.sweep import sweep
from qboost_jax.reports import cautions, plots, realism_views, sweep_views, tables
from qboost_jax.storage.sweep_parts import SweepParts
from qboost_jax.support import files
from qboost_jax.support.progress import deferred_interrupt, progress
from qboost_jax.support.settings import Setting, Settings, between

_log = logging.getLogger(__name__)

_AXES = [each for each in EXPERIMENT if each.axis]
SETTINGS = (
    *EXPERIMENT,
    *(each.as_axis() for each in _AXES),
    Setting(
        "batch", None, "Cells trained at once; by default what fits 512 MB.", between(1), int,
        incidental=True,
    ),
    Setting("vectorise", None, "Batches every operation; by default, off a CPU.", kind=bool),
)  # fmt: skip


def _work(experiment: Experiment, folder: Folder) -> dict[str, Any]:
    study, settings, days = experiment.study, experiment.settings, experiment.days
    experiment.resume_in(folder.saved)
    axes: dict[str, Any] = {
        each.axis: settings[each.axis] or [settings[each.name]] for each in _AXES
    }
    floors = axes.pop("revenue_floors")
    cells = len(points_of(study.market, axes))
    if begun := len(list(folder.saved.glob(f"{PARTS}/cell-*"))):
        _log.info("resuming %d of %d cells", begun, cells)
    parts = SweepParts(folder.saved / PARTS, folder.path / PARTS, settings.checkpoint_seconds)
    total = cells * (len(days.train) + len(days.evaluation))
    with deferred_interrupt() as interrupted, progress("cell-days", total) as advance:

        def on_day(cell_days: int) -> None:
            advance(cell_days)
            if interrupted.is_set():
                raise KeyboardInterrupt

        rows = sweep(
            study, settings.method, days.evaluation, **axes, revenue_floors=floors,
            baselines=experiment.compared, batch=settings.batch, mesh=experiment.mesh,
            vectorise=settings.vectorise, on_day=on_day, keeper=parts,
        )  # fmt: skip
    summary = over_seeds(rows)
    files.write_text(folder.path / "sweep.csv", tables.csv_text(rows))
    plots.save(sweep_views.heat_maps(summary, settings.method), folder.path / "heat_maps.png")
    results = experiment.provenance | check_simulator(experiment)
    if check := results.get(realism_views.FIELD):
        plots.save(realism_views.plot(check), folder.path / f"{realism_views.FIELD}.png")
    cautions.say(results)
    return results | {"cells": rows, "over_seeds": summary}


def run(settings: Settings) -> None:
    experiment = set_up("sweep", settings)
    if experiment.settings.bidders == "logged":
        _log.info("note: logged bids do not react to a boost; --bidders=paced starts from them")
    with output("sweep", settings, experiment.config) as folder:
        results = folder.finished("cells") or _work(experiment, folder)
        folder.finish(results, command("sweep", settings))
    if not jax.process_index():
        print(sweep_views.table(over_seeds(results["cells"])).plain())


JOB = Job(__doc__, SETTINGS, run)
