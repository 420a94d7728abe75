"""Trains and fits methods on one market's training days."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.errors import InputError
from qboost_jax.learning import methods, scenarios, training
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.bench import key_of
from qboost_jax.learning.budget_learner import BudgetLearner, RampLearner
from qboost_jax.learning.fit import Fit
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.groundwork import Groundwork, Trainable
from qboost_jax.learning.learner import Learner
from qboost_jax.learning.methods import NO_BOOST, Recipe
from qboost_jax.learning.robust_learner import RobustLearner
from qboost_jax.learning.search import search
from qboost_jax.learning.training import Progress
from qboost_jax.learning.tunable import Tunable
from qboost_jax.market.cells import to_host
from qboost_jax.market.rules import Market
from qboost_jax.serving import guard
from qboost_jax.serving.policy import Policy
from qboost_jax.support.parts import Arrays, Keep, afresh, fingerprint
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.settings import Passed, setting
from qboost_jax.support.threads import Memo

#: Whatever stands where a method does.
Entry: TypeAlias = str | BoostMethod | Policy | Tunable | Algorithm1


def recipe_of(entry: Entry, with_ramp: bool = False) -> Recipe:
    match entry:
        case str():
            return methods.named(entry, with_ramp)
        case Algorithm1():
            return methods.of_algorithm(entry)
        case Tunable():
            return Recipe(search=lambda work, build: entry)
        case Policy():
            return Recipe(lambda: entry.method)
        case BoostMethod():
            return Recipe(lambda: entry)
    raise InputError(
        f"{entry!r:.60} must be a method's name, a BoostMethod or a Policy, or a Tunable or an "
        "Algorithm1"
    )


def name_in(own: dict[str, Entry], entry: Entry, label: str = "mine") -> str:
    """The name under which `own` holds an object, which is added if need be."""
    if isinstance(entry, str):
        return entry
    for name, known in list(own.items()):
        if known is entry:
            return name
    own[name := f"{label} {len(own) + 1}" if label in own else label] = entry
    return name


@dataclasses.dataclass
class Study(Groundwork):
    """Keeps what it has trained and fitted. Threads may ask for several methods at once.

    Where a function takes a `name`, any `Entry` will do. `Groundwork` has the other attributes.

    Attributes:
      baseline_floor: a baseline that has knobs is fitted to this floor, against no boost.
      own: what further names stand for.
      keep: stores each finished fit, for the same run to resume from.
      with_ramp: `qboost_robust` is as formats 1 to 5 had it, for a stored run or policy.
    """

    baseline: Entry = setting(
        NO_BOOST, "What gains, shares, limits and verdicts are against: ours, or FILE.py:NAME.",
        passed_on=Passed.ALWAYS,
    )  # fmt: skip
    baseline_floor: float | None = None
    own: dict[str, Entry] = dataclasses.field(default_factory=dict)
    keep: Keep = afresh
    with_ramp: bool = False
    policies: dict[str, Policy] = dataclasses.field(default_factory=dict, init=False)
    _networks: Memo[Tree] = dataclasses.field(default_factory=Memo, init=False)
    _ranges: Memo[guard.Ranges] = dataclasses.field(default_factory=Memo, init=False)
    _fits: dict[str, Memo[Fit]] = dataclasses.field(default_factory=dict, init=False)

    @property
    def baseline_name(self) -> str:
        return name_in(self.own, self.baseline, "baseline")

    def recipe(self, name: Entry) -> Recipe:
        return recipe_of(
            self.own.get(name, name) if isinstance(name, str) else name, self.with_ramp
        )

    def _trainable(self, name: Entry) -> Trainable:
        return methods.trainable_of(self.recipe(name), name if isinstance(name, str) else "it")

    def _network(self, name: Entry) -> tuple:
        return self._trainable(name), self.recipe(name).uses_quality

    def _is_robust(self, name: Entry) -> bool:
        return isinstance(self._trainable(name), RobustLearner | RampLearner)

    def shares_network(self, name: Entry, other: Entry) -> bool:
        return bool(self.recipe(name).trainable) and self._network(name) == self._network(other)

    def other_markets(self, name: Entry) -> list[Market]:
        """Those that `name` is trained in besides the study's own."""
        if not self._is_robust(name):
            return []
        return [market for key, market in self.variants.items() if key in scenarios.TRAINING]

    def learner(self, name: Entry) -> Learner:
        return self.learner_for(self._trainable(name))

    def settings(self, name: Entry) -> Tree:
        """What `training.begin` needs to start `name`."""
        trainable, uses_quality = self._network(name)
        schedule = self.schedule_for(trainable)
        if isinstance(trainable, RobustLearner):
            return schedule, self.profile, uses_quality
        return schedule, self.descent if isinstance(trainable, BudgetLearner) else (), uses_quality

    def begin(self, name: Entry) -> Progress:
        """Fresh weights."""
        return training.begin(self.learner(name), self.market, self.days, self.settings(name))

    def train(self, name: Entry, progress: Progress | None = None) -> Iterator[Progress]:
        """Trains from `progress` on, yielding after each day. `adopt` takes the last one."""
        start = progress or self.begin(name)
        learner, others = self.learner(name), self.other_markets(name)
        return training.train_days(
            learner, self.market, self.days, start, self.layout, others, self.packer
        )

    def train_fully(self, name: Entry, on_day: Callable[[], None] = lambda: None) -> Progress:
        """Trains `name` from scratch on all days, and adopts the result."""
        progress = self.begin(name)
        for progress in self.train(name, progress):  # noqa: B020, B007 (the last one is wanted)
            on_day()
        self.adopt(name, progress.state.params)
        return progress

    def adopt(self, name: Entry, params: Tree) -> Policy:
        """Registers trained params as this study's policy for `name`, with unfitted knobs."""
        name, first = name_in(self.own, name), self.days[0]
        built_in, trainable = self.recipe(name).name, self._trainable(name)
        settings = self.market.rules() | {"ticks": len(first.counts)}
        if lists := first.candidates:
            settings |= {"advertisers": lists.advertisers, "mean_candidates": lists.mean_length}
        if (scale := self.market.rank_scale(first.outline.log_weights)) is not None:
            settings["rank_scale"] = float(scale)
        if not first.in_random_order:
            settings["train_periods"] = {day.name: day.fingerprint for day in self.days}
        algorithm = trainable.under(vars(self)) if isinstance(trainable, Algorithm1) else None
        if algorithm and isinstance(algorithm.projection, str):
            settings |= {"projection": algorithm.projection, "boost_cap": algorithm.scales.cap}
        params = to_host(params._replace(knobs=type(params.knobs)()))
        self._networks.known[self._network(name)] = params
        self.policies[name] = Policy(
            built_in or name, params, settings, None if built_in else algorithm
        )
        self._fits.pop(name, None)
        return self.policies[name]

    def lend(self, policy: Policy) -> None:
        """Lets methods with the network of a stored policy take its weights, and not train."""
        self.with_ramp = policy.has_ramp
        recipe = recipe_of(policy.algorithm or policy.name, self.with_ramp)
        self._networks.known[recipe.trainable, recipe.uses_quality] = policy.params

    def needs_training(self, name: Entry) -> bool:
        """Whether `name` has a network that this study does not have yet."""
        return bool(self.recipe(name).trainable) and self._network(name) not in self._networks.known

    def networks_to_train(self, names: Iterable[Entry]) -> int:
        return len({self._network(name) for name in names if self.needs_training(name)})

    def trained(self, name: Entry, on_day: Callable[[], None] = lambda: None) -> Policy:
        """With unfitted knobs. It is trained unless that is done."""
        name = name_in(self.own, name)
        with self._networks.lock(key := self._network(name)):
            if self.needs_training(name):
                self.train_fully(name, on_day)
            return self.policies.get(name) or self.adopt(name, self._networks.known[key])

    def policy(self, name: Entry, revenue_floor: float | None = None) -> Policy:
        """Trains `name` unless that is done, and fits its knobs where they are wanted."""
        method = self.method(name, revenue_floor)
        policy = self.trained(name).fitted_as(to_host(method))
        if not isinstance(self._trainable(name), RobustLearner):
            return policy
        ranges = self._ranges.get(key_of(method), lambda: guard.tested(method, self.robust_bench))
        return dataclasses.replace(policy, settings={**policy.settings, guard.RANGES: ranges})

    def method(self, name: Entry, revenue_floor: float | None = None) -> BoostMethod:
        """Any method, trained and fitted as far as it needs."""
        if (recipe := self.recipe(name)).fixed:
            return methods.baseline(recipe.name) if recipe.name else recipe.fixed()
        if not self.fits_knobs(name, revenue_floor):
            return self.trained(name).method
        return self.tunable(name).method(self.fit(name, revenue_floor).knobs._asdict())

    def _goal(self, name: Entry, revenue_floor: float | None) -> Goal:
        is_baseline = name_in(self.own, name) == self.baseline_name
        floor = self.baseline_floor if is_baseline else revenue_floor
        return Goal.of(vars(self))._replace(revenue_floor=floor)

    def fits_knobs(self, name: Entry, revenue_floor: float | None) -> bool:
        return self.recipe(name).is_fitted(self._goal(name, revenue_floor))

    def prepare_fit(self, name: Entry) -> None:
        """Plays the baseline's side of a robust fit, which need not wait for `name`'s network."""
        if self._is_robust(name):
            self.robust_bench.play(self.method(self.baseline))

    def tunable(self, name: Entry) -> Tunable:
        recipe = self.recipe(name)
        return recipe.tunable(self, self.trained(name).method if recipe.trainable else None)

    def fit(self, name: Entry, revenue_floor: float | None) -> Fit:
        """The knobs of `name` for a floor, with their results on the training days."""
        if revenue_floor is not None and not 0 <= revenue_floor < float("inf"):
            raise InputError(f"revenue_floor must be a share of at least 0, got {revenue_floor}")
        name, tunable = name_in(self.own, name), self.tunable(name)
        goal = self._goal(name, revenue_floor)
        if tunable.robust:
            goal = methods.with_robust_floor(goal)._replace(gives_back=self.give_back)

        def searched() -> Arrays:
            against = no_boost() if name == self.baseline_name else self.method(self.baseline)
            bench = self.bench_for(tunable.at_start()) if tunable.robust else self.bench
            return search(tunable, bench, against, goal, self.trials).arrays()

        def kept() -> Fit:
            asked = fingerprint(f"{name} {goal}", tunable.at_lowest())
            return Fit.of(tunable.knobs, goal, self.keep(f"fit-{asked}", searched))

        return self._fits.setdefault(name, Memo()).get(goal, kept)
