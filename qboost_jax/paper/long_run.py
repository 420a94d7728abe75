"""The network as published, trained for all its days at the study's size."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qboost_jax.errors import Diverged, InputError
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.experiment.study import Study
from qboost_jax.learning import methods
from qboost_jax.learning.training import Progress
from qboost_jax.market.blocks import Packed
from qboost_jax.market.traffic import Day
from qboost_jax.paper.design import UNTRAINED
from qboost_jax.paper.literal import Setting
from qboost_jax.paper.plateau import mean_welfare
from qboost_jax.storage import checkpoints
from qboost_jax.storage.policies import load_policy, save_policy

NAME = "qboost_literal"
BEST = "qboost_literal, best weights"
_STOPS = 20  # At which the weights are kept, and from which an interrupted run goes on.


def _stops(days: int) -> list[int]:
    return sorted({-(-days * stop // _STOPS) for stop in range(1, _STOPS + 1)})


def _train(study: Study, folder: Path, on_day: Callable[[], None]) -> Progress:
    progress = checkpoints.restore(folder / "checkpoints", study.begin(NAME))
    for progress in study.train(NAME, progress):  # noqa: B020 (it carries on)
        on_day()
        if progress.days_done in _stops(len(study.days)):
            if not (kept := folder / f"policy-{progress.days_done}").exists():
                save_policy(study.adopt(NAME, progress.state.params), kept)
            checkpoints.save(folder / "checkpoints", progress)
    return progress


def long_run(
    study: Study,
    settings: Sequence[Setting],
    validation: Sequence[Packed],
    evaluation: Sequence[Day | Packed],
    folder: Path,
    on_day: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """Takes the first of `settings` that does not diverge, and plays its last and its best weights.

    The best are those of the stop with the highest welfare on the `validation` days.
    """
    for place, (rate, tau) in enumerate(settings, 1):
        own = folder / f"setting-{place}"
        try:
            tuned = dataclasses.replace(study, learning_rate=rate, literal_tau=tau)
            progress = _train(tuned, own, on_day)
            break
        except Diverged:
            continue
    else:
        raise InputError(f"{NAME} diverged at every setting; add lower --literal_rates")
    kept = {day: load_policy(own / f"policy-{day}").method for day in _stops(len(study.days))}
    welfare = {day: mean_welfare(study.market, method, validation) for day, method in kept.items()}
    best = max(welfare, key=welfare.__getitem__)
    baselines = {name: methods.baseline(name) for name in UNTRAINED}
    played = {NAME: kept[len(study.days)], BEST: kept[best], **baselines}
    return {
        "setting": settings[place - 1],
        "diverged": settings[: place - 1],
        "best_day": best,
        "validation": list(welfare.items()),
        "no_boost": mean_welfare(study.market, baselines["no_boost"], validation),
        "methods": summarise(evaluate(played, study.market, evaluation)),
        "losses": {NAME: progress.losses.tolist()},
    }
