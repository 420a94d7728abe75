"""Measures speed and memory against plain JAX, PyTorch (if installed) and this machine's floors."""

import logging
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor

import jax

from qboost_jax.cli.benchmarks import conversion, jobs, replay, step, table, timing, training, wide
from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import OUT_DIR
from qboost_jax.reports.tables import Table
from qboost_jax.support import files
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import Setting, Settings, between

_log = logging.getLogger(__name__)

PARTS = {
    "step": step.step,
    "replay": replay.replay,
    "floors": training.floors,
    "day": training.day,
    "sampling": training.sampling,
    "evaluation": jobs.evaluation,
    "scaling": training.scaling,
    "serving": jobs.serving,
    "table": table.table,
    "lists": wide.lists,
    "log": jobs.log,
    "wide_log": wide.wide_log,
    "convert": conversion.convert,
    "sweep": jobs.sweep,
}

SETTINGS = (
    OUT_DIR,
    Setting(
        "parts", list(PARTS)[:10], "Logs need tens of GB of disk.", choices=tuple(PARTS), many=True
    ),
    Setting("scale", 1.0, "Shrinks every problem, for a trial.", between(0.01, 1)),
)  # fmt: skip


def run(settings: Settings) -> None:
    if not settings.parts:
        raise InputError("--parts is empty")
    if not timing.HAS_TORCH:
        _log.info('PyTorch is left out; `pip install ".[torch]"` adds it')
    config = settings.config()
    with output("benchmark", settings, config, reuses=False) as (folder, _):
        figures = {}
        # A new process for each part, so that compile time and peak memory are its own.
        spawn = multiprocessing.get_context("spawn")
        with progress("measuring", len(settings.parts)) as advance:
            for name in settings.parts:
                with ProcessPoolExecutor(1, spawn) as worker:
                    figures[name] = worker.submit(PARTS[name], settings.scale).result()
                advance(note=name)
        machine = {
            "cores": os.cpu_count(),
            "python": platform.python_version(),
            "jax": jax.__version__,
        }
        files.write_json(
            folder / "benchmark.json", {"config": config, "machine": machine, "parts": figures}
        )
        rows = [
            [f"{part}: {name}", f"{x:.4g}"]
            for part, found in figures.items()
            for name, x in found.items()
        ]
        print(Table(["measurement", "value"], rows).plain())


JOB = Job(__doc__, SETTINGS, run)
