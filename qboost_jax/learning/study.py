"""Everything that is learned or fitted from one market's training days."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from qboost_jax.boosts import methods
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.msvv import msvv
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.boosts.resolve import Outlook, resolve
from qboost_jax.boosts.uniform import uniform_tuned
from qboost_jax.errors import InputError
from qboost_jax.learning import scenarios, training
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.bench import Bench, Limits
from qboost_jax.learning.budget_learner import BudgetLearner
from qboost_jax.learning.fitting import (
    HIGHEST_RESERVE,
    KnobSearch,
    Trial,
    fit_descent,
    traffic_profile,
)
from qboost_jax.learning.learner import Learner
from qboost_jax.learning.learners import learner_of
from qboost_jax.learning.robust_fitting import CAUTION, RobustSearch, RobustTrial, fit_outlook
from qboost_jax.learning.training import Progress
from qboost_jax.learning.wide_learner import WideLearner
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, pack
from qboost_jax.market.cells import to_host
from qboost_jax.market.populations import deal
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.serving.policy import Policy
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.threads import once

_PROFILE_DAYS = 100
_FIT_DAYS, _FIT_ENTRIES = 16, 150_000_000
_CURVE = (1 / 32, 1 / 8, 0.25, 0.5, 2.0, 8.0, 128.0)  # Strengths that trace a frontier.
_NETWORK_UNIT = 1 / 32  # A trained network's boosts are some tens of times a bid.


@dataclasses.dataclass
class Study:
    """Trains and fits methods on `days`, and keeps what several of them share.

    Threads may work on different methods at once, unless those are twins.

    Attributes:
      fit_days: settings are searched for on this many of the last distinct days, which stay packed.
        By default 16, or fewer where they would take over 600 MB.
      gradient_impressions: of each tick carry `qboost`'s gradient; 0 means all.
      max_reserve: the highest reserve that fitting may choose, as a share of value; 0 for none.
      max_cost_rise: the share by which fitting may raise the cost per conversion over no boost's.
      literal_tau: the temperature of the literal networks, in money; by default `T^(-1/3)`.
      packer: packs training days, if studies are to share them.
    """

    market: Market
    days: Sequence[Day]
    learning_rate: float = 3e-3
    tau_start: float = 0.5
    tau_end: float = 0.1
    gradient_impressions: int = 256
    fit_days: int | None = None
    max_reserve: float = HIGHEST_RESERVE
    layout: Layout = DEFAULT_LAYOUT
    max_cost_rise: float | None = None
    literal_tau: float | None = None
    packer: training.Packer | None = None
    policies: dict[str, Policy] = dataclasses.field(default_factory=dict, init=False)
    _searches: dict[str, KnobSearch | RobustSearch] = dataclasses.field(
        default_factory=dict, init=False
    )
    fits: dict[tuple, Trial | RobustTrial] = dataclasses.field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.literal_tau is not None and not 0 < self.literal_tau < np.inf:
            raise InputError(f"literal_tau must be a positive number, got {self.literal_tau}")
        if self.max_cost_rise is not None and not -1 < self.max_cost_rise <= 2:
            raise InputError(
                "max_cost_rise is a share above -1 and up to 2, such as 0.05; "
                f"got {self.max_cost_rise}"
            )

    @once
    def bench(self) -> Bench:
        if not self.days:
            raise InputError(
                "fitting a method needs training days; with a log, leave a period out of eval_days"
            )
        count = self.fit_days or int(np.clip(_FIT_ENTRIES // self.days[-1].entries, 1, _FIT_DAYS))
        distinct = {day.name: day for day in self.days[-count:]}
        return Bench([self.market], [pack(day, self.layout) for day in distinct.values()])

    @once
    def descent(self) -> Descent:
        return fit_descent(self.bench, traffic_profile(self.days[:_PROFILE_DAYS]))

    @once
    def robust_bench(self) -> Bench:
        discounts = [0.0, *(scenarios.DISCOUNTS.get(key, 0.0) for key in self._variants)]
        return Bench([self.market, *self._variants.values()], self.bench.days, CAUTION, discounts)

    @once
    def _variants(self) -> dict[str, Market]:
        populations = functools.partial(deal, earlier_day=self.days[0], make=scenarios.strategy)
        return scenarios.markets(
            scenarios.suited(scenarios.FITTING, self.days[0]), self.market, populations
        )

    def other_markets(self, name: str) -> list[Market]:
        """Those that `name` is trained in besides the study's own."""
        if methods.parse(name).base not in methods.ROBUST:
            return []
        return [market for key, market in self._variants.items() if key in scenarios.TRAINING]

    def learner(self, name: str) -> Learner:
        learner = learner_of(name)
        if isinstance(learner, Algorithm1):
            return dataclasses.replace(
                learner,
                gradient_impressions=self.gradient_impressions,
                given_tau=learner.variant.literal and self.literal_tau is not None,
            )
        if isinstance(learner, BudgetLearner) and self.days and self.days[0].candidates:
            return WideLearner(learner)
        return learner

    def settings(self, name: str) -> Tree:
        """What `training.begin` needs to start `name`."""
        learner, taus = self.learner(name), (self.tau_start, self.tau_end)
        if isinstance(learner, Algorithm1) and learner.given_tau:
            taus = (self.literal_tau or 0,) * 2
        schedule = training.schedule_for(
            self.days, learning_rate=self.learning_rate, tau_start=taus[0], tau_end=taus[1]
        )
        prior = self.descent if isinstance(learner_of(name), BudgetLearner) else ()
        return schedule, prior, methods.parse(name).uses_quality

    def begin(self, name: str) -> Progress:
        """Fresh weights."""
        return training.begin(self.learner(name), self.market, self.days, self.settings(name))

    def train(self, name: str, progress: Progress | None = None) -> Iterator[Progress]:
        """Trains from `progress` on, yielding after each day. `adopt` takes the last one."""
        start = progress or self.begin(name)
        learner, others = self.learner(name), self.other_markets(name)
        return training.train_days(
            learner, self.market, self.days, start, self.layout, others, self.packer
        )

    def train_fully(self, name: str, on_day: Callable[[], None] = lambda: None) -> Progress:
        """Trains `name` from scratch on all days, and adopts the result."""
        progress = self.begin(name)
        for progress in self.train(name, progress):  # noqa: B020, B007 (the last one is wanted)
            on_day()
        self.adopt(name, progress.state.params)
        return progress

    def adopt(self, name: str, params: Tree) -> Policy:
        """Registers trained params as this study's policy for `name`, with unfitted knobs."""
        settings = {
            # Through `str`, so that 0.9 is not stored as its float32 neighbour.
            "eta": float(str(np.float32(self.market.eta))),
            "xi": float(str(np.float32(self.market.xi))),
            "value_units": "money" if self.market.money_units else "conversions",
            "ticks": len(self.days[0].counts),
        }
        if lists := self.days[0].candidates:
            settings |= {"advertisers": lists.advertisers, "mean_candidates": lists.mean_length}
        params = params._replace(knobs=type(params.knobs)())
        self.policies[name] = Policy(name, to_host(params), settings)
        self.forget_fits(name)
        return self.policies[name]

    def forget_fits(self, name: str) -> None:
        """Makes the next fit of `name` search afresh. What was played is not played again."""
        self._searches.pop(name, None)
        for key in [key for key in list(self.fits) if key[0] == name]:
            del self.fits[key]

    def needs_training(self, name: str) -> bool:
        """Whether `name` has a network that this study does not have yet."""
        trained = methods.parse(name).base in methods.TRAINED
        return trained and not {name, methods.twin(name)} & set(self.policies)

    def policy(self, name: str, revenue_floor: float | None = None) -> Policy:
        """Trains `name` unless that is done, and fits its knobs where they are wanted."""
        if self.needs_training(name):
            self.train_fully(name)
        elif name not in self.policies:
            self.adopt(name, self.policies[methods.twin(name)].params)
        policy = self.policies[name]
        if not self.fits_knobs(name, revenue_floor):
            return policy
        return _with_knobs(policy, self.fit(name, revenue_floor).knobs)

    def method(self, name: str, revenue_floor: float | None = None) -> BoostMethod:
        """Any built-in method, trained and fitted as far as it needs."""
        base = methods.parse(name).base
        if base in methods.FIXED:
            return methods.baseline(name)
        if base in methods.TRAINED:
            return self.policy(name, revenue_floor).method
        return self._builder(name)(self.fit(name, revenue_floor).knobs)

    @staticmethod
    def is_fitted(
        name: str, revenue_floor: float | None, max_cost_rise: float | None = None
    ) -> bool:
        """The paper's networks keep their own output and no reserves, unless there is a limit."""
        base = methods.parse(name).base
        always = (*methods.FITTED, *methods.ROBUST, "qboost_budget")
        limited = Limits(revenue_floor, max_cost_rise) != Limits()
        return base in always or (base in methods.TRAINED and limited)

    def fits_knobs(self, name: str, revenue_floor: float | None) -> bool:
        """`is_fitted`, under this study's limit on costs."""
        return self.is_fitted(name, revenue_floor, self.max_cost_rise)

    def fit(self, name: str, revenue_floor: float | None) -> Trial | RobustTrial:
        """The knobs of `name` for a floor, with their results on the training days."""
        if revenue_floor is not None and not 0 <= revenue_floor < np.inf:
            raise InputError(f"revenue_floor must be a share of at least 0, got {revenue_floor}")
        if name not in self._searches:
            self._searches[name] = self._search(name)
        if (name, revenue_floor) not in self.fits:
            limits = Limits(revenue_floor, self.max_cost_rise)
            self.fits[name, revenue_floor] = self._searches[name].best(limits)
        return self.fits[name, revenue_floor]

    def without_reserves(self, name: str) -> dict[float, BoostMethod]:
        """A fitted or trained method at rising strengths: what its boosts alone trade off."""
        if methods.parse(name).base in methods.ROBUST:
            return {}  # These have no reserves to leave out.
        build = self._builder(name)
        return {s * self._unit(name): build(Knobs(s * self._unit(name))) for s in _CURVE}

    def _search(self, name: str) -> KnobSearch | RobustSearch:
        base = methods.parse(name).base
        if base in methods.ROBUST:
            # With very many advertisers, planning a tick takes longer than its auctions.
            slow = self.bench.days[0].day.candidates and base not in ("dual_robust", "msvv")
            stand_in = self._builder(name.replace(base, "dual_robust")) if slow else None
            truthful = base == "qboost_truthful"
            return RobustSearch(self.robust_bench, self._builder(name), truthful, stand_in)
        return KnobSearch(self.bench, self._builder(name), self._unit(name), self.max_reserve)

    @once
    def _outlook(self) -> Outlook:
        return fit_outlook(self.robust_bench, self.descent)

    def _unit(self, name: str) -> float:
        return _NETWORK_UNIT if methods.parse(name).base in methods.TRAINED else self.bench.bid_unit

    def _builder(self, name: str) -> Callable[[Knobs | RampKnobs], BoostMethod]:
        base, uses_quality = methods.parse(name)
        if base in methods.TRAINED:
            trained = self.policies[name].method
            return lambda knobs: trained.replace(
                params=trained.params._replace(knobs=jax.tree.map(np.float32, knobs))
            )
        builders: dict[str, Callable[[Tree], BoostMethod]] = {
            "uniform_tuned": uniform_tuned,
            "dual": lambda knobs: dual(self.descent, knobs),
            "dual_robust": lambda knobs: dual(self.descent, knobs),
            "msvv": msvv,
            "resolve": lambda knobs: resolve(
                self.descent, self._outlook, self.market.auction, knobs
            ),
        }
        return lambda knobs: builders[base](knobs).replace(uses_quality=uses_quality)


def _with_knobs(policy: Policy, knobs: Knobs | RampKnobs) -> Policy:
    return dataclasses.replace(policy, params=policy.params._replace(knobs=knobs))
