"""Trains a network until it stops improving on days that it is neither trained nor tested on."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import Diverged
from qboost_jax.experiment.study import Study
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import settle_day
from qboost_jax.market.rules import Market
from qboost_jax.support.pytrees import Tree

LEAST_GAIN = 1e-3  # In welfare, that makes a doubling of the training days worth another.


class Round(NamedTuple):
    days: int  # trained on so far
    welfare: float | None  # on the validation days; None if training diverged


class Trained(NamedTuple):
    params: Tree  # of the best round, or the first weights if none finished
    losses: np.ndarray  # [days of the finished rounds, 2]
    rounds: list[Round]


def mean_welfare(market: Market, method: BoostMethod, days: Sequence[Packed]) -> float:
    played = (accounts(market, day, settle_day(market, method, day)) for day in days)
    return float(np.mean([day.welfare for day in played]))


def train_to_plateau(
    study: Study, name: str, first_days: int, validation: Sequence[Packed]
) -> Trained:
    """Doubles the days trained on, until that gains under `LEAST_GAIN` or the study has no more.

    Each round starts from the last one's weights, on new days and with a whole schedule of its own.
    """
    params = best = study.begin(name).state.params
    losses, rounds, highest = np.zeros((0, 2)), [], -np.inf
    while (done := len(losses)) < len(study.days):
        part = dataclasses.replace(study, days=study.days[done : max(2 * done, first_days)])
        fresh = part.begin(name)
        try:
            *_, progress = part.train(
                name, fresh._replace(state=fresh.state.replace(params=params))
            )
        except Diverged:
            rounds.append(Round(done + len(part.days), None))
            break
        params, losses = progress.state.params, np.concatenate([losses, progress.losses])
        welfare = mean_welfare(study.market, part.adopt(name, params).method, validation)
        rounds.append(Round(len(losses), welfare))
        best = params if welfare > highest else best
        if welfare < highest * (1 + LEAST_GAIN):
            break
        highest = welfare
    return Trained(best, losses, rounds)
