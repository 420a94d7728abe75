"""Trains and plays one part of the study in one population."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.scores import evaluate
from qboost_jax.evaluation.summary import summarise
from qboost_jax.experiment.study import Study
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.market.blocks import Packed
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.paper.design import Part, with_seed
from qboost_jax.paper.literal import Setting
from qboost_jax.paper.plateau import train_to_plateau


@dataclasses.dataclass(frozen=True)
class Plan:
    """What all parts and populations share.

    Attributes:
      study: with the days to train the paper's networks on, in any market.
      budget_days: those of `qboost_budget` and its rivals.
      first_days: with this, the paper's networks train only until they stop improving.
      literals: settings for the networks as published, by method.
    """

    study: Study
    budget_days: Sequence[Day]
    evaluation: Sequence[Day | Packed]
    first_days: int | None = None
    validation: Sequence[Packed] = ()
    literals: Mapping[str, Setting] = dataclasses.field(default_factory=dict)


def run_part(plan: Plan, part: Part, market: Market, seeds: Sequence[int] = ()) -> dict[str, Any]:
    """What `parts/` stores. `qboost` is also trained from each of `seeds`."""
    usual = dataclasses.replace(plan.study, market=market)
    budgeted = dataclasses.replace(usual, days=plan.budget_days)
    chosen: dict[str, BoostMethod] = {}
    losses, rounds = {}, {}

    def add(label: str, name: str, study: Study) -> None:
        if name in plan.literals:
            rate, tau = plan.literals[name]
            study = dataclasses.replace(study, learning_rate=rate, literal_tau=tau)
        if plan.first_days and isinstance(study.recipe(name).trainable, Algorithm1):
            trained = train_to_plateau(study, name, plan.first_days, plan.validation)
            study.adopt(name, trained.params)
            losses[label], rounds[label] = trained.losses.tolist(), trained.rounds
        elif study.needs_training(name):
            losses[label] = study.train_fully(name).losses.tolist()
        chosen[label] = study.method(name)

    for name in part.methods:
        # The fitted baselines get the same days as the method that they are compared with.
        add(name, name, budgeted if usual.fits_knobs(name, None) else usual)
    for seed in seeds:
        other = dataclasses.replace(usual, market=market.replace(seed=jnp.uint32(seed)))
        add(with_seed("qboost", seed), "qboost", other)
    rows = summarise(evaluate(chosen, market, plan.evaluation))
    return {"methods": rows, "losses": losses, "rounds": rounds}
