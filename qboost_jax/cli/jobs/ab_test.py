"""Plans a live experiment: what each design would read, its bias, and the days that it needs."""

import logging

import jax

from qboost_jax.cli.job import Job, command
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.planning import SETTINGS, plan, set_up_test
from qboost_jax.reports import cautions, launch_views, plots
from qboost_jax.support import files
from qboost_jax.support.settings import Settings

_log = logging.getLogger(__name__)


def run(settings: Settings) -> None:
    experiment = set_up_test(settings)
    with output("ab_test", settings, experiment.config) as folder:
        results = folder.finished("designs") or plan(experiment)
        png = plots.png(launch_views.plot(results))
        files.write_bytes(folder.path / f"{launch_views.PICTURE}.png", png)
        page = launch_views.page(results, png, again := command("ab_test", settings))
        folder.finish(results, again, page)
    cautions.say(results)
    if warning := launch_views.too_small(results):
        _log.warning("%s", warning)
    if not jax.process_index():
        print(launch_views.table(results).plain(), launch_views.recommendation(results), sep="\n\n")


JOB = Job(__doc__, SETTINGS, run)
