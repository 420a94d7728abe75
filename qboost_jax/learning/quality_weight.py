"""Adds the weight of quality in the score to the knobs of any method."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.tunable import Range, Tunable

KNOB = "quality_weight"
_HEAVIEST = 16.0
_MORE, _LESS = (1.5, 2.5, 4.0), (0.5, 0.0)


def _weighted(build: Callable[..., BoostMethod]) -> Callable[..., BoostMethod]:
    def weighted(quality_weight: float, **knobs: float) -> BoostMethod:
        method = build(**knobs)
        return method.replace(quality_weight=np.float32(quality_weight) * method.quality_weight)

    return weighted


def _at(knobs: Mapping[str, float], weight: float = 1.0) -> dict[str, float]:
    return {**knobs, KNOB: weight}


def with_quality_weight(tunable: Tunable, goal: Goal, bid_unit: float) -> Tunable:
    """`bid_unit` is the weight at which quality counts against a bid as it does against a value.

    A method that has a knob of this name, or reads no quality, is left as it is.
    """
    if KNOB in tunable.ranges or not tunable.at_lowest().uses_quality:
        return tunable
    wants_more = goal.objective == "quality" or (goal.quality_floor or 0) >= 1
    weights, unit = _MORE if wants_more else (*_LESS, _MORE[0]), max(bid_unit, 1)
    alone = [] if tunable.off is None else [_at(tunable.off, x * unit) for x in weights]
    return dataclasses.replace(
        tunable,
        build=_weighted(tunable.build),
        ranges={**tunable.ranges, KNOB: Range(0, _HEAVIEST * unit, 0.3, 0.5)},
        starts=[*alone, *map(_at, tunable.starts, itertools.cycle((*weights, 1.0)))],
        off=tunable.off and _at(tunable.off),
        stand_in=tunable.stand_in and _weighted(tunable.stand_in),
        curve=list(map(_at, tunable.curve)),
    )
