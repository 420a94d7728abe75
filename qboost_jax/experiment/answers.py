"""Lets advertisers answer each method by re-tuning, and tests how well they have."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation import declarations
from qboost_jax.evaluation.summary import Row
from qboost_jax.experiment.experiment import Experiment
from qboost_jax.learning import retuning
from qboost_jax.market.blocks import pack
from qboost_jax.market.rules import Market
from qboost_jax.support.parts import Arrays, fingerprint
from qboost_jax.support.progress import progress

_PERCENTILES = (10, 50, 90)


class Answer(NamedTuple):
    market: Market
    report: Row  # the field `retuning` of the method's row


def _answer(
    experiment: Experiment,
    market: Market,
    name: str,
    method: BoostMethod,
    aim: str,
    on_round: Callable[[], None],
) -> Answer:
    study, days = experiment.study, experiment.days.evaluation
    who = days[0].advertisers
    tried = declarations.chosen(who, experiment.settings.declaring)

    def play() -> Arrays:
        found = study.retuned(method, aim, market, on_round)
        packed = (pack(day, study.layout) for day in days if tried)
        most = study.max_declared_budget
        further = [declarations.payoffs(found.market, method, x, tried, most) for x in packed]
        arrays = {"factors": found.factors, "rounds": found.rounds, "moving": found.moving}
        arrays |= {"further": further, "seen_pausing": found.seen_pausing}
        return {key: np.asarray(x) for key, x in arrays.items()}

    asked = fingerprint(f"{name} {aim}", market, method)
    kept = study.keep(f"retuning-{asked}", play)
    cpas, budgets = np.percentile(kept["factors"], _PERCENTILES, axis=1).T.tolist()
    report = {
        "aim": aim, "rounds": int(kept["rounds"]), "moving": float(kept["moving"]),
        "percentiles": list(_PERCENTILES), "cpa_factors": cpas, "budget_factors": budgets,
    }  # fmt: skip
    if tried:
        names = [who.names[i] for i in tried]
        report["further_gain"] = declarations.further_gain(kept["further"], names, aim)
    return Answer(retuning.declaring(market, kept["factors"], kept.get("seen_pausing")), report)


def answers(
    experiment: Experiment, market: Market, methods: Mapping[str, BoostMethod], aim: str
) -> dict[str, Answer]:
    """They re-tune on training days. Some then try further moves on the evaluation days."""
    found = {}
    with progress(f"re-tuning for {aim}, methods", len(methods)) as advance:
        for name, method in methods.items():
            on_round = functools.partial(advance, 0, note=f"now {name}")
            found[name] = _answer(experiment, market, name, method, aim, on_round)
            advance()
    return found
