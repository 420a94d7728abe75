"""Every method as one record: how it is built, what is trained, and what is searched.

A built-in name that ends in `_v` is the value-only variant.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qboost_jax.boosts import uniform
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.bsp_am import bsp_am
from qboost_jax.boosts.dual import dual
from qboost_jax.boosts.dual_robust import dual_robust
from qboost_jax.boosts.first_price import first_price
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.msvv import msvv
from qboost_jax.boosts.myerson import myerson
from qboost_jax.boosts.qboost import Scales
from qboost_jax.boosts.reserves import Reserves, tuned_reserve
from qboost_jax.boosts.resolve import resolve
from qboost_jax.boosts.signal import Signal, signal
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.errors import InputError
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.bench import is_mostly_planning
from qboost_jax.learning.budget_learner import BudgetLearner, RampLearner
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.groundwork import Groundwork, Trainable
from qboost_jax.learning.quality_weight import with_quality_weight
from qboost_jax.learning.robust_knobs import STRENGTH, STRENGTH_OFFSET, Build, ramp, tariff
from qboost_jax.learning.robust_learner import RobustLearner
from qboost_jax.learning.tunable import Range, Tunable

NO_BOOST = "no_boost"
#: Stand beside every method that `train` trains.
BASELINES = (NO_BOOST, "uniform", "uniform_c")
#: Of a robust method that is given none. Its rule would go flat, and shading bidders stop paying.
ROBUST_FLOOR = 0.95

_NETWORK_UNIT = 1 / 32  # A trained network's boosts are some tens of times a bid.
_STRENGTHS, _RESERVES = (0.5, 4.0, 32.0, 256.0), ((0, 0), (0.5, 1), (0.9, 0), (1, 1))
_CURVE = (1 / 32, 1 / 8, 0.25, 0.5, 2.0, 8.0, 128.0)


def with_robust_floor(goal: Goal) -> Goal:
    """Unless it has a revenue floor of its own."""
    return goal._replace(revenue_floor=ROBUST_FLOOR) if goal.revenue_floor is None else goal


def _with_reserves(build: Build, unit: float, max_reserve: float) -> Tunable:
    """`unit` is the strength at which the boosts are about as large as a truthful bid."""
    ranges = {
        "strength": STRENGTH._replace(high=STRENGTH.high * unit, offset=STRENGTH_OFFSET * unit),
        "reserve": Range(0, max_reserve, 0.2),
        "blend": Range(0, float(max_reserve > 0), 0.5),
    }
    grid = [(0, (0.6, 1)), *itertools.product(_STRENGTHS, _RESERVES)]
    starts = [Knobs(strength * unit, *reserve)._asdict() for strength, reserve in grid]
    off = Knobs(strength=0.0)._asdict()
    curve = [Knobs(strength * unit)._asdict() for strength in _CURVE]
    return Tunable(lambda **knobs: build(Knobs(**knobs)), ranges, starts, off=off, curve=curve)


def _plain(work: Groundwork, build: Build) -> Tunable:
    return _with_reserves(build, work.bid_unit, work.max_reserve)


def _reserves(work: Groundwork, build: Build) -> Tunable:
    share, flat = Range(0, work.max_reserve, 0.2), Range(0, 8 * work.max_reserve, 0.5)
    starts = [Reserves(own) for own in (0.5, 0.75, 0.9)] + [Reserves(flat=x) for x in (0.5, 1, 2)]
    starts += [Reserves(request=x) for x in (0.3, 0.5, 0.7)] + [Reserves(0.6, 0.4, 1)]
    return Tunable(
        lambda **knobs: build(Reserves(**knobs)),
        {"own": share, "request": share, "flat": flat},
        [start._asdict() for start in starts],
        off=Reserves()._asdict(),
    )


def _signal(work: Groundwork, build: Build) -> Tunable:
    ranges = {
        "reserve": Range(0, work.max_reserve, 0.15),
        "boost": STRENGTH,
        "with_quality": Range(0, 1, 0.5),
    }
    theirs = [Signal(x, boost) for x in (0.3, 0.6, 0.9) for boost in (x, x / (1 - x))]
    starts = [*theirs, *(x._replace(with_quality=1) for x in theirs), Signal(0.3), Signal(0.6)]
    return Tunable(
        lambda **knobs: build(Signal(**knobs)),
        ranges,
        [start._asdict() for start in starts],
        off=Signal()._asdict(),
    )


def _robust_signal(work: Groundwork, build: Build) -> Tunable:
    return dataclasses.replace(_signal(work, build), robust=True)


def _of_network(work: Groundwork, build: Build) -> Tunable:
    return _with_reserves(build, _NETWORK_UNIT, work.max_reserve)


def _with_stand_in(work: Groundwork, build: Build, tunable: Tunable) -> Tunable:
    """`dual_robust` plays the trials, where planning takes far longer than the auctions."""

    def stand_in(**knobs: float) -> BoostMethod:
        own = TariffKnobs(**knobs)
        return dual_robust(work.descent, own).replace(uses_quality=build(own).uses_quality)

    return dataclasses.replace(tunable, stand_in=stand_in)


def _resolving(work: Groundwork, build: Build) -> Tunable:
    own = tariff(work, build)
    return _with_stand_in(work, build, own) if work.bench.days[0].day.candidates else own


def _planned(work: Groundwork, build: Build, truthful: bool = False) -> Tunable:
    own = tariff(work, build, truthful)
    return _with_stand_in(work, build, own) if is_mostly_planning(work.bench.days[0].day) else own


class Recipe(NamedTuple):
    """How a method comes to be.

    Attributes:
      fixed: gives a method that needs no training days.
      trainable: its network. Methods whose networks are equal share one training.
      build: makes a method without a network, from a `Groundwork` and its knobs.
      search: gives its `Tunable`, from a `Groundwork` and a `Build`.
      only_for_goals: with the default `Goal`, the network keeps its own output and has no reserves.
      reads_eta: η, through `c`, can change what it does.
      name: if it is built in.
    """

    fixed: Callable[[], BoostMethod] | None = None
    trainable: Trainable | None = None
    build: Callable[[Groundwork, Any], BoostMethod] | None = None
    search: Callable[[Groundwork, Build], Tunable] | None = None
    only_for_goals: bool = False
    reads_eta: bool = True
    uses_quality: bool = True
    name: str | None = None

    def is_fitted(self, goal: Goal) -> bool:
        return self.search is not None and not (self.only_for_goals and goal == Goal())

    def tunable(self, work: Groundwork, trained: BoostMethod | None) -> Tunable:
        def build(knobs: Any) -> BoostMethod:  # noqa: ANN401
            if trained is None:
                assert self.build is not None
                return self.build(work, knobs).replace(uses_quality=self.uses_quality)
            knobs = jax.tree.map(np.float32, knobs)
            return trained.replace(params=trained.params._replace(knobs=knobs))

        assert self.search is not None
        tunable, goal = self.search(work, build), Goal.of(vars(work))
        return with_quality_weight(tunable, goal, work.bid_unit) if goal.trades_quality else tunable


def of_algorithm(algorithm: Algorithm1) -> Recipe:
    return Recipe(trainable=algorithm, search=_of_network, only_for_goals=True)


def _fitted(build: Callable, search: Callable) -> Recipe:
    return Recipe(build=build, search=search, reads_eta=False)


def _literal(projection: str) -> Recipe:
    return of_algorithm(Algorithm1(None, None, "sgd", projection, scales=Scales(literal=True)))


def _robust(learner: Trainable, search: Callable) -> dict[str, Recipe]:
    truthful = functools.partial(search, truthful=True)
    return {
        "qboost_robust": Recipe(trainable=learner, search=search),
        "qboost_truthful": Recipe(trainable=learner, search=truthful),
    }


RECIPES = {
    NO_BOOST: Recipe(uniform.no_boost, reads_eta=False),
    "uniform": Recipe(uniform.uniform, reads_eta=False),
    "uniform_c": Recipe(uniform.uniform_c),
    "myerson": Recipe(myerson, reads_eta=False),
    "bsp_am": Recipe(bsp_am, reads_eta=False),
    "first_price": Recipe(first_price, reads_eta=False),
    "tuned_reserve": _fitted(lambda work, knobs: tuned_reserve(knobs), _reserves),
    "signal": _fitted(lambda work, knobs: signal(knobs), _signal),
    "signal_robust": _fitted(lambda work, knobs: signal(knobs), _robust_signal),
    "uniform_tuned": _fitted(lambda work, knobs: uniform.uniform_tuned(knobs), _plain),
    "dual": _fitted(lambda work, knobs: dual(work.descent, knobs), _plain),
    "dual_robust": _fitted(lambda work, knobs: dual_robust(work.descent, knobs), tariff),
    "msvv": _fitted(lambda work, knobs: msvv(work.profile, knobs), tariff),
    "resolve": _fitted(
        lambda work, knobs: resolve(work.descent, work.outlook, work.market.auction, knobs),
        _resolving,
    ),
    "qboost": of_algorithm(Algorithm1()),
    "qboost_no_c": of_algorithm(Algorithm1(projection="none")),
    "qboost_literal": _literal("algorithm2"),
    "qboost_literal_no_c": _literal("none"),
    "qboost_budget": Recipe(trainable=BudgetLearner(), search=_of_network),
    **_robust(RobustLearner(), _planned),
}
_WITH_RAMP = RECIPES | _robust(RampLearner(), ramp)


def named(name: str, with_ramp: bool = False) -> Recipe:
    """Refuses an unknown method. `with_ramp` gives the robust ones as formats 1 to 5 had them."""
    if (base := name.removesuffix("_v")) not in RECIPES:
        raise InputError(
            f"unknown method {name!r}; choose from {', '.join(RECIPES)}, each with or without _v"
        )
    recipe = (_WITH_RAMP if with_ramp else RECIPES)[base]
    return recipe._replace(name=name, uses_quality=base == name)


def trainable_of(recipe: Recipe, name: str) -> Trainable:
    """Refuses a method without a network."""
    if recipe.trainable is None:
        ours = ", ".join(key for key, each in RECIPES.items() if each.trainable)
        raise InputError(
            f"{name} has no network to train; choose from {ours}, or a qb.Algorithm1 of your own. "
            f"To compare it, give --methods={name}"
        )
    return recipe.trainable


def baseline(name: str) -> BoostMethod:
    """A method that needs no training days."""
    recipe = named(name)
    if recipe.fixed is None:
        raise InputError(f"{name} needs training days; get it from a `Study`")
    return recipe.fixed().replace(uses_quality=recipe.uses_quality)
