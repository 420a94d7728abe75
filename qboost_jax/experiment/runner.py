"""The one runner: it trains, fits, plays the evaluation days and then the stress test."""

import contextlib
import dataclasses
import logging
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.advertisers import Figures, figures_of
from qboost_jax.evaluation.platform.realism import simulator_check
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import REACTING, Row, summarise
from qboost_jax.experiment import frontier
from qboost_jax.experiment.answers import answers
from qboost_jax.experiment.comparison import Comparison
from qboost_jax.experiment.experiment import Experiment
from qboost_jax.experiment.outputs import PARTS, Folder
from qboost_jax.experiment.own_code import as_file_name
from qboost_jax.experiment.stressing import run_stress
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.learner import LossNames
from qboost_jax.learning.training import Progress
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import Run
from qboost_jax.market.kept import SharedDays
from qboost_jax.market.populations import by_rule
from qboost_jax.reports import advertisers, plots, realism_views
from qboost_jax.serving.policy import Policy
from qboost_jax.storage import checkpoints
from qboost_jax.storage.policies import keep_policy
from qboost_jax.support.parts import kept_in
from qboost_jax.support.progress import deferred_interrupt, progress
from qboost_jax.support.threads import meanwhile, side_by_side, workers

_log = logging.getLogger(__name__)


def _train(experiment: Experiment, name: str, folder: Folder | None) -> Progress:
    """In a folder, it goes on from the last checkpoint, and saves one before it stops."""
    study, every = experiment.study, experiment.settings.checkpoint_seconds
    now = study.begin(name)
    now = checkpoints.restore(folder.saved / "checkpoints", now) if folder else now
    total, due = len(study.days), time.monotonic() + every
    if now.days_done:
        _log.info("resuming after day %d of %d", now.days_done, total)
    with (
        deferred_interrupt() if folder else contextlib.nullcontext(threading.Event()) as stopped,
        progress(f"training {name}", total, now.days_done) as advance,
    ):
        for now in study.train(name, now):  # noqa: B020 (it carries on)
            advance(note=f"loss {now.losses[now.days_done - 1, 0]:.4f}")
            stop = stopped.is_set()
            if folder and (stop or time.monotonic() >= due or now.days_done == total):
                checkpoints.save(folder.path / "checkpoints", now)
                due = time.monotonic() + every
            if stop:
                break
    if stopped.is_set():
        raise KeyboardInterrupt
    study.adopt(name, now.state.params)
    return now


def _prepare(experiment: Experiment, names: Sequence[str]) -> None:
    """Trains and fits side by side, for the floor and then for the frontier's."""
    study, settings = experiment.study, experiment.settings
    more_floors = settings.frontier_floors if experiment.compared else ()

    def one(name: str) -> None:
        if study.needs_training(name):
            with progress(f"training {name}", len(study.days)) as advance:
                study.trained(name, advance)
        for floor in dict.fromkeys((settings.revenue_floor, *more_floors)):
            if study.fits_knobs(name, floor):
                _log.info(f"fitting {name}" + (f" for a floor of {floor:g}" if floor else ""))
                study.fit(name, floor)

    # Training cannot be split, so it starts first.
    side_by_side(one, sorted(names, key=lambda name: not study.needs_training(name)))


def _policy(experiment: Experiment, name: str) -> Policy:
    """With all the settings that made it."""
    policy = experiment.study.policy(name, experiment.settings.revenue_floor)
    run = {k: x for k, x in experiment.config.items() if k not in ("methods", "write_log")}
    return dataclasses.replace(policy, settings={**run, "method": policy.name, **policy.settings})


def _compare(
    experiment: Experiment, chosen: Mapping[str, BoostMethod], folder: Folder | None
) -> tuple[dict[str, Any], dict[str, Figures]]:
    study, settings, days = experiment.study, experiment.settings, experiment.days.evaluation
    floors = settings.frontier_floors
    marks = [mark for name in chosen for mark in frontier.marks(study, name, floors)]
    marks += frontier.party_marks(study, list(chosen), settings.revenue_floor)
    # Logged bids do not react, so each method plays again under another label.
    again = {x: f"{x} with {REACTING} bidders" for x in chosen if study.market.bidder.logged}
    reacting = study.market.replace(bidder=by_rule(REACTING, experiment.days.earlier))
    played = {**chosen, **{mark.label: mark.method for mark in marks}}
    played |= {label: chosen[name] for name, label in again.items()}
    aim = settings.retuning
    answered = answers(experiment, study.market, played, aim) if aim else {}
    markets = dict.fromkeys(again.values(), reacting) | {k: x.market for k, x in answered.items()}
    with contextlib.ExitStack() as stack:
        writers = {}
        if folder and settings.get("write_log"):
            from qboost_jax.logs.writer import log_writer

            paths = {name: folder.path / "logs" / f"{as_file_name(name)}.csv" for name in chosen}
            writers = {name: stack.enter_context(log_writer(path)) for name, path in paths.items()}
        advance = stack.enter_context(progress("evaluating", len(played) * len(days)))

        def on_run(name: str, day: Packed, run: Run) -> None:
            if name in writers:
                writers[name](study.market, day, run)
            advance()

        scores = evaluate(
            played,
            study.market,
            days,
            study.layout,
            on_run,
            bool(writers),
            markets,
            whole_books=False,
        )
    # Format 1 lists every advertiser, so the markets that it knew still do.
    is_listed = settings.market == "auctionnet" and all(day.fits_dense for day in days)
    who = days[0].advertisers.names

    def rows(labels: Mapping[str, str]) -> dict[str, Row]:
        own = {name: scores[label] for name, label in labels.items()}
        limits, listed = Goal.of(settings).limits, len(who) * is_listed
        found = summarise(own, most_listed=listed, baseline=settings.baseline, **limits)
        return {k: x | {"retuning": answered[k].report} if aim else x for k, x in found.items()}

    results = {
        "methods": rows({name: name for name in chosen}),
        "frontier": frontier.curves(study, marks, scores),
        **({"advertisers": list(who)} if is_listed else {}),
        **({REACTING: rows(again)} if again else {}),
    }
    return results, {name: figures_of(scores[name]) for name in chosen}


def check_simulator(experiment: Experiment) -> dict[str, Any]:
    """On a log with costs: the baseline beside it, with the run's own bidders if those react."""
    study, days, bidders = experiment.study, experiment.days, experiment.settings.bidders
    if days.log is None or not days.log.sales:
        return {}
    market, baseline = study.market, study.method(study.baseline, study.baseline_floor)
    if market.bidder.logged:
        market, bidders = market.replace(bidder=by_rule(REACTING, days.earlier)), REACTING
    check = simulator_check(days.log, days.evaluation, market, baseline, study.layout)
    return {realism_views.FIELD: {"bidders": bidders} | check} if check else {}


def _regret(experiment: Experiment, name: str, losses: np.ndarray) -> dict[str, Any]:
    """The sum of the paper's loss over the ticks so far, which no regret can exceed."""
    is_online = isinstance(experiment.study.recipe(name).trainable, Algorithm1)
    if not (is_online and experiment.settings.schedule == "theorem"):
        return {}
    ticks = len(experiment.days.train[0].counts)
    soft, hard = (ticks * losses.cumsum(axis=0)).T.tolist()
    ends = [ticks * day for day in range(1, len(losses) + 1)]
    return {"regret": {"method": name, "ticks": ends, "surrogate": soft, "welfare": hard}}


def run(experiment: Experiment, command: str, folder: Folder | None = None) -> Comparison:
    """`command` repeats the run. A `folder` gets the policy, checkpoints, tables and plots.

    Those are of the first method that has a network to train.
    """
    study, floor = experiment.study, experiment.settings.revenue_floor
    names, baseline = experiment.names, study.baseline_name
    results, training = experiment.provenance, None
    if folder:
        study.keep = kept_in(folder.saved / PARTS, folder.path / PARTS)
    if first := next(filter(study.needs_training, names), None):
        waiting = [name for name in names if study.shares_network(name, first)]
        others = [] if baseline in waiting else [name for name in names if name not in waiting]
        if (count := study.networks_to_train(names)) > 1 and study.days[0].is_small:
            study.packer = SharedDays(count)

        def beside_training() -> None:
            _prepare(experiment, others)
            if baseline in others and workers() > 1:
                study.prepare_fit(first)

        with meanwhile(beside_training):
            loss_names = getattr(study.learner(first), "loss_names", LossNames())
            training = first, _train(experiment, first, folder).losses, loss_names
            _prepare(experiment, [name for name in names if name not in others])
            if folder:
                keep_policy(_policy(experiment, first), folder.path / "policy")
        study.packer = None
        results |= _regret(experiment, *training[:2])
    else:
        _prepare(experiment, names)

    chosen = {name: study.method(name, floor) for name in names}
    fits = {x: study.fit(x, floor).report() for x in names if study.fits_knobs(x, floor)}
    results |= check_simulator(experiment)
    figures: dict[str, Figures] = {}
    if experiment.compared:
        found, figures = _compare(experiment, {x: chosen[x] for x in experiment.compared}, folder)
        for name in fits.keys() & found["methods"].keys():
            found["methods"][name]["fit"] = fits[name]
        results |= found
    if experiment.stressed:
        frozen = {name: chosen[name] for name in (*experiment.stressed, baseline)}
        results |= run_stress(experiment, frozen, folder) | ({} if figures else {"fits": fits})

    policies = {name: x for name, x in study.own.items() if isinstance(x, Policy)}
    policies |= {name: _policy(experiment, name) for name in names if study.recipe(name).trainable}
    results["learned"] = [name for name in names if name in policies or name in fits]
    who = experiment.days.evaluation[0].advertisers.names
    result = Comparison(results, figures, who, training, policies, command)
    if folder:
        if figures:
            advertisers.write_table(folder.path / "advertisers.csv", figures, who)
        for name, draw in result.plots().items():
            plots.save(draw(), folder.path / f"{name}.png")
    return result
