"""Searches for the two settings that the paper leaves open: the learning rate and τ.

The search is on small days that are made to look full-size to the network: it reads budgets at
full size, and its loss, a sum over impressions, is scaled up through the learning rate. So its
weights can then play full-size days as they are.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.qboost import Scales
from qboost_jax.errors import Diverged, InputError
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.experiment.study import Study
from qboost_jax.learning import methods
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.market.blocks import Packed
from qboost_jax.market.kept import KeptDays
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.paper.design import LITERALS, UNTRAINED, seeds_of, with_seed
from qboost_jax.paper.plateau import mean_welfare
from qboost_jax.paper.pulls import pulls
from qboost_jax.support.threads import side_by_side

RATES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
TAUS = (3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
#: A stage's share of the training days, and of the grid that is still in the race for it.
_STAGES = ((1 / 16, 1), (1 / 4, 1 / 7), (1, 1 / 24))


class Setting(NamedTuple):
    learning_rate: float  # for days of the study's size
    tau: float


@dataclasses.dataclass(frozen=True)
class SmallDays:
    """`share` is their size over the study's, which `at_full_size` has."""

    share: float
    train: Sequence[Day]
    validation: Sequence[Packed]
    evaluation: Sequence[Day]
    at_full_size: Sequence[Day]
    packer: KeptDays = dataclasses.field(default_factory=KeptDays)


class _Trial:
    """One setting's training, which a stage carries on."""

    def __init__(self, name: str, setting: Setting, market: Market, days: SmallDays) -> None:
        published = methods.named(name).trainable
        assert isinstance(published, Algorithm1)
        scales = Scales(literal=True, budget_unit=days.share)
        self._published, self._algorithm = published, dataclasses.replace(published, scales=scales)
        self.setting, self._validation = setting, days.validation
        self._study = Study(
            market, days.train, setting.learning_rate / days.share, literal_tau=setting.tau,
            packer=days.packer,
        )  # fmt: skip
        self.progress = self._study.begin(self._algorithm)
        self.welfare: list[float | None] = []  # After each stage; None once it has diverged.

    @property
    def method(self) -> BoostMethod:
        return self._algorithm.method(self.progress.state.params)

    @property
    def full_size_method(self) -> BoostMethod:
        return self._published.method(self.progress.state.params)

    def run_until(self, day: int) -> "_Trial":
        study = dataclasses.replace(self._study, days=self._study.days[:day])
        try:
            for progress in study.train(self._algorithm, self.progress):
                self.progress = progress
            self.welfare.append(mean_welfare(study.market, self.method, self._validation))
        except Diverged:
            self.welfare.append(None)
        return self


def _ranked(trials: Sequence[_Trial]) -> list[_Trial]:
    """Those that went furthest without diverging first, and among them the best."""
    alive = [trial for trial in trials if trial.welfare and trial.welfare[-1] is not None]
    return sorted(alive, key=lambda trial: (len(trial.welfare), trial.welfare[-1]), reverse=True)


def _race(name: str, grid: Sequence[Setting], market: Market, days: SmallDays) -> list[_Trial]:
    """Successive halving. A setting that diverges gives its place to the next."""
    trials = waiting = [_Trial(name, setting, market, days) for setting in grid]
    for day, (_, share) in zip(stage_days(len(days.train)), _STAGES, strict=True):
        through: list[_Trial] = []
        while waiting and (places := math.ceil(share * len(grid)) - len(through)):
            racing, waiting = waiting[:places], waiting[places:]
            through += _ranked(side_by_side(functools.partial(_Trial.run_until, day=day), racing))
        waiting = _ranked(through)
    if not waiting:
        raise InputError(f"{name} diverged at every setting; add lower --literal_rates")
    return trials


def stage_days(total: int) -> list[int]:
    """The training days that each stage of the search ends on."""
    return [math.ceil(share * total) for share, _ in _STAGES]


def search(
    market: Market,
    days: SmallDays,
    rates: Sequence[float] = RATES,
    taus: Sequence[float] = TAUS,
    seeds: Sequence[int] = (),
    names: Sequence[str] = LITERALS,
) -> dict[str, Any]:
    """Races the grid for each of the networks, and trains each winner from `seeds` too.

    `trials` has each setting's validation welfare by stage, and `ranking` the settings, best first.
    """
    grid = [Setting(*pair) for pair in itertools.product(rates, taus)]
    found: dict[str, Any] = {"stage_days": stage_days(len(days.train)), "trials": {}, "ranking": {}}
    winners: dict[str, _Trial] = {}
    for name in names:
        trials = _race(name, grid, market, days)
        best, *_ = ranking = _ranked(trials)
        found["trials"][name] = [{**x.setting._asdict(), "welfare": x.welfare} for x in trials]
        found["ranking"][name] = [trial.setting for trial in ranking]
        again = [
            _Trial(name, best.setting, market.replace(seed=jnp.uint32(s)), days) for s in seeds
        ]
        side_by_side(lambda trial: trial.run_until(len(days.train)), again)
        winners |= dict(
            zip([name, *(with_seed(name, s) for s in seeds)], [best, *again], strict=True)
        )
    baselines = {name: methods.baseline(name) for name in UNTRAINED}
    played = {label: trial.method for label, trial in winners.items()} | baselines
    seeded = {label: winners[label] for label in seeds_of(names[0], winners)}
    grown = {label: trial.full_size_method for label, trial in seeded.items()} | baselines
    return found | {
        "full_size": {"methods": summarise(evaluate(grown, market, days.at_full_size))},
        "pulls": [pulls(x.progress.state.params.weights, days.train[0]) for x in seeded.values()],
        "no_boost": mean_welfare(market, baselines["no_boost"], days.validation),
        "methods": summarise(evaluate(played, market, days.evaluation)),
        "losses": {
            k: x.progress.losses[: x.progress.days_done].tolist() for k, x in winners.items()
        },
    }


def quickest(found: Mapping[str, Any]) -> dict[str, Setting]:
    """The leaders after a search's first stage, which suit a short training."""
    leaders = {
        name: max(trials, key=lambda trial: trial["welfare"][0] or 0)
        for name, trials in found["trials"].items()
    }
    return {name: Setting(x["learning_rate"], x["tau"]) for name, x in leaders.items()}
