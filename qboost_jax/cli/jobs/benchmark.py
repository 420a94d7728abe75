"""Measures speed and memory against plain JAX, PyTorch (if installed) and this machine's floors."""

import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor

import jax
from absl.flags import FlagValues

from qboost_jax.cli import flag_groups, from_flags, runtime
from qboost_jax.cli.benchmarks import conversion, jobs, step, timing, training, wide
from qboost_jax.cli.job import Job
from qboost_jax.cli.runtime import say
from qboost_jax.market.rules import check_choice
from qboost_jax.reports.tables import Table
from qboost_jax.support import files

PARTS = {
    "step": step.step,
    "floors": training.floors,
    "day": training.day,
    "sampling": training.sampling,
    "evaluation": jobs.evaluation,
    "scaling": training.scaling,
    "serving": jobs.serving,
    "lists": wide.lists,
    "log": jobs.log,
    "wide_log": wide.wide_log,
    "convert": conversion.convert,
    "sweep": jobs.sweep,
}


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    definer.string("out_dir", None, "Where benchmark.json goes; by default a folder under runs/.")
    definer.items(
        "parts", list(PARTS)[:8], f"Any of {', '.join(PARTS)}. Logs need tens of GB of disk."
    )
    definer.number(
        "scale", 1.0, "Shrinks every problem, for a trial.", lower_bound=0.01, upper_bound=1
    )


def run(flags: FlagValues) -> None:
    for name in flags.parts or [""]:
        check_choice("part", name, list(PARTS))
    if not timing.HAS_TORCH:
        say('PyTorch is left out; `pip install ".[torch]"` adds it')
    config = from_flags.config_of(flags)
    with runtime.output("benchmark", flags, config) as folder:
        figures = {}
        # A new process for each part, so that compile time and peak memory are its own.
        spawn = multiprocessing.get_context("spawn")
        with runtime.progress("measuring", len(flags.parts)) as advance:
            for name in flags.parts:
                with ProcessPoolExecutor(1, spawn) as worker:
                    figures[name] = worker.submit(PARTS[name], flags.scale).result()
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


JOB = Job(__doc__, define, run)
