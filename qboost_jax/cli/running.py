"""The command line's door to the runner, for `train`, `evaluate` and `stress`."""

import jax

from qboost_jax.cli.job import command
from qboost_jax.evaluation.stress import Stress
from qboost_jax.experiment import runner
from qboost_jax.experiment.experiment import set_up
from qboost_jax.experiment.outputs import output
from qboost_jax.reports import cautions, realism_views, retuning_views, stress_views, tables
from qboost_jax.support.settings import Settings


def run(job: str, settings: Settings) -> None:
    experiment, again = set_up(job, settings), command(job, settings)
    fields = (*Stress._fields, "verdicts") if job == "stress" else ("methods",)
    with output(job, settings, experiment.config) as folder:
        if (results := folder.finished(*fields)) is None:
            experiment.resume_in(folder.saved)
            results = runner.run(experiment, again, folder).results
            cautions.say(results)
        folder.finish(results, again)
    check = results.get(realism_views.FIELD)
    parts = [realism_views.table(check).plain()] if check else []
    parts += [table.plain() for table in tables.of_results(results)]
    if retuned := retuning_views.retuned_in({"methods": results.get("methods", {})}):
        parts.append(retuning_views.table(retuned).plain())
    if "scenarios" in results:
        parts.append(stress_views.text(Stress.within(results), results["verdicts"]))
    if not jax.process_index():
        print("\n\n".join(parts))
