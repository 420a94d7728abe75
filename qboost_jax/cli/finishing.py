"""What `train`, `evaluate`, `stress` and `sweep` end with: `results.json` and `report.html`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from qboost_jax.cli import runtime
from qboost_jax.cli.flag_groups import READING
from qboost_jax.cli.from_flags import Experiment
from qboost_jax.cli.job import command
from qboost_jax.cli.runtime import say
from qboost_jax.reports import cautions, run_page
from qboost_jax.support import files

_RESULTS, _REPORT = "results.json", "report.html"


def _provenance(flags: FlagValues, experiment: Experiment) -> dict[str, Any]:
    """The start of `results.json`: the flags with their sources, and what was assumed of a log."""
    sources = ("log", "policy", *(READING if flags.log else ()))
    config = experiment.config | {key: flags[key].value for key in sources if key in flags}
    return {"config": config, **experiment.days.of_log}


def results_of(
    job: str,
    flags: FlagValues,
    experiment: Experiment,
    work: Callable[[Path], Mapping[str, Any]],
    *fields: str,
    scratch: str | None = None,
) -> dict[str, Any]:
    """Has `work` fill the run's folder, unless it is finished, and writes the report if need be.

    The results of a finished run must have the `fields`, and it no longer needs its `scratch`.
    """
    saved = runtime.folder_for(job, flags, experiment.config)
    with runtime.output(job, flags, experiment.config) as folder:
        if (saved / _RESULTS).exists():
            say("this run is already finished")
            results = files.read_json(saved / _RESULTS, "config", *fields)
        else:
            results = {**_provenance(flags, experiment), **work(folder)}
            files.write_json(folder / _RESULTS, results)  # It marks the run as finished.
            for caution in cautions.of(results):
                say(f"{caution.kind}: {caution.text}")
        if scratch:
            files.remove(folder / scratch)
        if not (folder / _REPORT).exists():
            pictures = {
                name: path.read_bytes()
                for name in run_page.PICTURES
                if (path := folder / f"{name}.png").is_file()
            }
            page = run_page.page(results, pictures, command(job, flags))
            files.write_text(folder / _REPORT, page.html())
    return results
