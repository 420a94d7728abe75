"""The stress test of an experiment: its scenarios, and the re-tuning that some of them need."""

import itertools
import logging
from collections.abc import Mapping
from typing import Any

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.evaluation.advertisers import figures_of
from qboost_jax.evaluation.scores import DayScore
from qboost_jax.evaluation.stress import stress
from qboost_jax.experiment.answers import answers
from qboost_jax.experiment.experiment import Experiment
from qboost_jax.experiment.outputs import Folder
from qboost_jax.learning.scenarios import RETUNED, STRESS, Scenario
from qboost_jax.market.rules import Market
from qboost_jax.reports import advertisers, verdicts
from qboost_jax.storage.populations import stress_markets
from qboost_jax.support.progress import progress

_log = logging.getLogger(__name__)

_USUAL = Scenario().bidders


def _scenarios(experiment: Experiment) -> tuple[dict[str, Market], dict[str, Market]]:
    """Those that all methods share, and those that advertisers re-tune from."""
    study, settings, asked = experiment.study, experiment.settings, experiment.settings.scenarios
    own = {settings.bidders: study.market.bidder} if experiment.bidders else {}
    weights = settings.bidder_dir, settings.auctionnet_dir
    only = asked and [*asked, _USUAL]
    made = stress_markets(study.market, experiment.days.earlier, *weights, own, only)
    shared = {name: market for name, market in made.items() if name in (asked or made)}
    retuned = {name: made[_USUAL] for name in RETUNED if name in (asked or RETUNED) and study.days}
    needs = dict.fromkeys(STRESS, "budgets") | dict.fromkeys(RETUNED, "days that are not evaluated")
    left_out = (name for name in asked or needs if name not in shared | retuned)
    for need, names in itertools.groupby(left_out, lambda x: needs.get(x, "a log with bids")):
        _log.info("note: the scenarios %s need %s, and are left out", ", ".join(names), need)
    if not (shared or retuned):
        raise InputError("none of --scenarios can be played in this market")
    return shared, retuned


def run_stress(
    experiment: Experiment, chosen: Mapping[str, BoostMethod], folder: Folder | None
) -> dict[str, Any]:
    """What it adds to `results.json`."""
    study, settings, days = experiment.study, experiment.settings, experiment.days
    shared, retuned = _scenarios(experiment)
    answered = {key: answers(experiment, x, chosen, RETUNED[key]) for key, x in retuned.items()}
    markets = {key: {name: x.market for name, x in own.items()} for key, own in answered.items()}

    def write_table(scores: Mapping[tuple[str, str], list[DayScore]]) -> None:
        if folder:
            figures = {run: figures_of(own) for run, own in scores.items()}
            path, who = folder.path / "stress_advertisers.parquet", days.earlier.advertisers.names
            advertisers.write_stress_table(path, figures, who)

    with progress("stress, days", len(days.evaluation)) as advance:
        found = stress(
            chosen, {**shared, **markets}, days.evaluation, **verdicts.goal_of(settings).limits,
            declaring=settings.declaring, layout=study.layout, on_day=advance,
            on_scores=write_table, baseline=settings.baseline, keep=study.keep,
        )  # fmt: skip
    for key, own in answered.items():
        for name, answer in own.items():
            found.scenarios[key][name]["retuning"] = answer.report
    return verdicts.with_verdicts(found, settings)
