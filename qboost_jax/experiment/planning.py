"""Plans a live experiment: the settings and the runner of `ab_test`."""

import functools
import logging
import math
from collections.abc import Mapping
from typing import Any

from qboost_jax.bidders.base import Bidder
from qboost_jax.errors import InputError
from qboost_jax.evaluation.launch import readings
from qboost_jax.evaluation.launch.designs import DESIGNS, Trial, periods_of
from qboost_jax.experiment.experiment import Experiment, set_up
from qboost_jax.experiment.runner import check_simulator
from qboost_jax.experiment.settings import EXPERIMENT, POLICY
from qboost_jax.market.traffic import Day
from qboost_jax.serving.policy import FADE, Policy
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import files
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import Setting, Settings, between, rule
from qboost_jax.support.threads import in_order

_log = logging.getLogger(__name__)

#: A day's spread needs more days than its mean does.
_DAYS, _DRAWS = "501-540", 80
_FEWEST_REQUESTS = 25  # In an arm's day.

SETTINGS = (
    *EXPERIMENT,
    POLICY,
    FADE,
    Setting(
        "share", 0.5, "Of the traffic, to treat.", rule(lambda x: 0 < x < 1, "between 0 and 1")
    ),
    Setting("switch_ticks", 4, "The length of a switchback's periods.", between(1)),
    Setting("power", 0.8, "The chance wanted of detecting the effect.", between(0.5, 0.999)),
    Setting(
        "draws", None, f"Of the arms, a day; by default {_DRAWS} in all.", between(1, 10**4), int
    ),
)


def set_up_test(settings: Settings) -> Experiment:
    """Bad input stops here."""
    if settings.retuning:
        raise InputError(
            "ab_test has no --retuning: advertisers cannot answer an unseen experiment"
        )
    if not (settings.log or "eval_days" in settings.given):
        settings = settings.replace(eval_days=_DAYS)
    experiment = set_up("ab_test", settings)
    days = experiment.days.evaluation
    if len(days) == settings.draws == 1:
        raise InputError("one day with --draws=1 shows no spread; give more days or draws")
    smaller = min(settings.share, 1 - settings.share)
    for day in days if settings.log else days[:1]:
        if (requests := int(day.counts.sum())) * smaller < _FEWEST_REQUESTS:
            raise InputError(
                f"day {day.name} has {requests:,} requests, so at --share={settings.share:g} an "
                f"arm would get under {_FEWEST_REQUESTS} of them"
            )
    return experiment


def _tested(experiment: Experiment) -> str:
    return next(name for name in experiment.compared if name != experiment.study.baseline_name)


def trial_of(experiment: Experiment) -> Trial:
    study, settings = experiment.study, experiment.settings
    names = _tested(experiment), study.baseline_name
    treated, control = (study.method(name, settings.revenue_floor) for name in names)

    def bidder_for(earlier: Day) -> Bidder:
        own, weights = settings.bidders, (settings.bidder_dir, settings.auctionnet_dir)
        return make_populations([own], earlier, *weights, own=experiment.bidders)[own]

    return Trial(
        study.market, treated, control, settings.share, settings.switch_ticks,
        experiment.days.earlier, bidder_for, study.layout,
    )  # fmt: skip


def plan(experiment: Experiment) -> dict[str, Any]:
    """The contents of `results.json`."""
    settings, days, designs = experiment.settings, experiment.days.evaluation, list(DESIGNS)
    if any(len(periods_of(day, settings.switch_ticks)) < 2 for day in days):
        _log.warning("there is no switchback: some day has no two periods of --switch_ticks")
        designs.remove("switchback")
    draws = settings.draws or math.ceil(_DRAWS / len(days))
    play = functools.partial(trial_of(experiment).day, designs=designs, draws=draws)
    played = []
    with progress("playing the designs, days", len(days)) as advance:
        for day in in_order(play, days, 2 if days[0].is_small else 1):
            played.append(day)
            advance()
    found = {"tested": _tested(experiment), "draws": draws}
    found |= readings.summary(played, settings.power)
    return experiment.provenance | check_simulator(experiment) | found


def ab_test(
    policy: Policy | files.PathLike,
    share: float = 0.5,
    **settings: Any,  # noqa: ANN401
) -> Mapping[str, Any]:
    """What the job `ab_test` puts in its `results.json`. Its flags are keywords."""
    if settings.get("out_dir"):
        raise InputError("qb.ab_test writes nothing; for a report, run the job ab_test")
    return plan(set_up_test(Settings(SETTINGS, {"policy": policy, "share": share, **settings})))
