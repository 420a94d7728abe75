"""Trains a boost policy and compares it with baselines on unseen days."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from qboost_jax.boosts import methods
from qboost_jax.cli import comparison, finishing, flag_groups, from_flags, preparing, runtime
from qboost_jax.cli.days import days_of
from qboost_jax.cli.devices import start_devices
from qboost_jax.cli.from_flags import Experiment
from qboost_jax.cli.job import Job
from qboost_jax.cli.runtime import say
from qboost_jax.evaluation.summary import REFERENCE
from qboost_jax.learning.study import Study
from qboost_jax.learning.training import Progress
from qboost_jax.market.blocks import Layout
from qboost_jax.reports import plots
from qboost_jax.storage import checkpoints
from qboost_jax.storage.policies import save_policy
from qboost_jax.support.threads import meanwhile


def define(flags: FlagValues) -> None:
    flag_groups.experiment(flag_groups.Definer(flags))


def _train(flags: FlagValues, study: Study, saved: Path, folder: Path) -> Progress:
    """Trains from the last checkpoint in `saved` on, and checkpoints into `folder`."""
    progress = checkpoints.restore(saved / "checkpoints", study.begin(flags.method))
    total, done = len(study.days), progress.days_done
    if done:
        say(f"resuming after day {done} of {total}")
    due = time.monotonic() + flags.checkpoint_seconds
    with (
        runtime.deferred_interrupt() as interrupted,
        runtime.progress(f"training {flags.method}", total, done) as advance,
    ):
        for progress in study.train(flags.method, progress):  # noqa: B020 (it carries on)
            advance(note=f"loss {progress.losses[progress.days_done - 1, 0]:.4f}")
            stop = interrupted.is_set()
            if stop or time.monotonic() >= due or progress.days_done == total:
                checkpoints.save(folder / "checkpoints", progress)
                due = time.monotonic() + flags.checkpoint_seconds
            if stop:
                break
    if interrupted.is_set():
        raise KeyboardInterrupt
    return progress


def _work(flags: FlagValues, experiment: Experiment, folder: Path) -> dict[str, Any]:
    study, saved = experiment.study, runtime.folder_for("train", flags, experiment.config)
    names = list(dict.fromkeys((flags.method, *methods.BASELINES, *(flags.methods or ()))))
    sharing = [name for name in names if name in (flags.method, methods.twin(flags.method))]
    others = [name for name in names if name not in sharing]
    with meanwhile(lambda: preparing.prepare_rivals(flags, experiment, others)):
        progress = _train(flags, study, saved, folder)
        plots.save(plots.loss(flags.method, progress.losses), folder / "loss.png")
        study.adopt(flags.method, progress.state.params)
        if not (folder / "policy").exists():
            preparing.prepare(study, flags.method, flags.revenue_floor)
            policy = study.policy(flags.method, flags.revenue_floor)
            settings = {**experiment.config, **policy.settings}
            save_policy(dataclasses.replace(policy, settings=settings), folder / "policy")
        preparing.prepare_all(flags, study, sharing)
    rivals = [name for name in flags.methods or () if name != REFERENCE]
    stressed = [flags.method, *rivals] if flags.stress else []
    return comparison.compare(flags, experiment, folder, names, stressed=stressed)


def run(flags: FlagValues) -> None:
    layout = Layout(flags.chunk, start_devices(flags))
    from_flags.check_trained(flags)
    own = from_flags.check_early(flags)
    experiment = from_flags.experiment_of(flags, days_of(flags, trains=True), layout, own)
    work = functools.partial(_work, flags, experiment)
    comparison.show(finishing.results_of("train", flags, experiment, work, "methods"))


JOB = Job(__doc__, define, run)
