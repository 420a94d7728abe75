"""A market, its training days and the settings of learning, with what methods share of them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.qboost import PROJECTIONS
from qboost_jax.boosts.resolve import Outlook, resolve
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.boosts.uniform import no_boost
from qboost_jax.errors import InputError
from qboost_jax.learning import scenarios, training
from qboost_jax.learning.algorithm1 import OPTIMISERS, Algorithm1
from qboost_jax.learning.bench import FEWEST_DAYS, Bench, effort_for
from qboost_jax.learning.budget_learner import BudgetLearner
from qboost_jax.learning.goal import OBJECTIVES, Goal
from qboost_jax.learning.learner import Learner, Schedule
from qboost_jax.learning.online import OnlineLearner
from qboost_jax.learning.profile import traffic_profile
from qboost_jax.learning.retuning import AIMS, HIGHEST_FACTOR, Retuned, retune
from qboost_jax.learning.retuning_bench import Answers, RetuningBench
from qboost_jax.learning.robust_learner import RobustLearner
from qboost_jax.learning.wide_learner import WideLearner
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, pack
from qboost_jax.market.populations import deal
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.support.settings import POSITIVE, Passed, between, fields_from, rule, setting
from qboost_jax.support.threads import once
from qboost_jax.theory.ogd import ogd_step_size, ogd_temperature

Trainable: TypeAlias = Algorithm1 | BudgetLearner | RobustLearner

_FIT_DAYS, _RETUNING_DAYS = 16, 32
_HELD_ENTRIES = 150_000_000
#: The margin in many markets, in standard errors: over 1, since several limits bind at once.
_CAUTION = 1.5
_DESCENTS = tuple(itertools.product((0.004, 0.008, 0.016, 0.032), (0.7, 0.85, 1.0)))
#: With candidate lists budgets are smaller and wins rarer, so the best can lie further out.
_WIDE_DESCENTS = tuple(itertools.product((0.008, 0.016, 0.032, 0.064), (0.4, 0.55, 0.7, 0.85, 1.0)))
_HORIZONS, _OVERRATINGS = (0.0, 0.02, 0.05, 0.1, 0.3, 1.0), (1.0, 1.04, 1.08, 1.12)

_fitting = functools.partial(setting, passed_on=Passed.TO_STRESS)
FLOOR = rule(lambda floor: 0 <= floor <= 2, "a share between 0 and 2, such as 0.95")


@dataclasses.dataclass
class Groundwork:
    """Its settings are flags and keywords too. `packer` packs days that studies are to share."""

    market: Market
    days: Sequence[Day]
    learning_rate: float = setting(3e-3, "At the start of training.", POSITIVE)
    tau_start: float = setting(0.5, "Soft-max temperature at first, relative to a bid.", POSITIVE)
    tau_end: float = setting(0.1, "Soft-max temperature at the end.", POSITIVE)
    gradient_impressions: int = setting(256, "Of a tick that carry gradient; 0 is all.", between(0))
    fit_days: int | None = _fitting(
        None, "The last training days, to search on; by default 16, or what fits 600 MB.",
        between(1), kind=int,
    )  # fmt: skip
    # A reserve of exactly the value would turn truthful bids away by rounding.
    max_reserve: float = _fitting(
        0.999, "Highest fitted reserve, as a share of value; 0 for none.", between(0, 1)
    )
    layout: Layout = DEFAULT_LAYOUT
    max_cost_rise: float | None = _fitting(
        None, "Share by which fitted methods may raise the baseline's cost per conversion.",
        rule(lambda x: -1 < x <= 2, "a share above -1 and up to 2, such as 0.05"), kind=float,
    )  # fmt: skip
    literal_tau: float | None = setting(
        None, "That of qboost_literal, in money; by default T^(-1/3).", POSITIVE, kind=float
    )
    packer: training.Packer | None = None
    trials: int = _fitting(48, "Knobs that the search tries, for every fitted method.", between(1))
    optimiser: str = setting("adam", "Of qboost.", choices=tuple(OPTIMISERS))
    projection: str = setting(
        PROJECTIONS[0], "That makes qboost's boosts c-competitive.", choices=PROJECTIONS,
        passed_on=Passed.ALWAYS,
    )  # fmt: skip
    boost_cap: float | None = setting(
        None, "On the Euclidean projection's boosts, relative to a bid.", POSITIVE, kind=float,
        passed_on=Passed.ALWAYS,
    )  # fmt: skip
    schedule: str = setting(
        "cosine", "`theorem` gives qboost Theorem 3's step size and τ = T^(-1/3), in place of "
        "--learning_rate and the two --tau flags.", choices=("cosine", "theorem"),
    )  # fmt: skip
    _: dataclasses.KW_ONLY
    objective: str = _fitting(OBJECTIVES[0], "What fitted methods maximise.", choices=OBJECTIVES)
    value_floor: float | None = _fitting(
        None, "Share of the baseline's advertiser value that they must keep.", FLOOR, kind=float
    )
    quality_floor: float | None = _fitting(
        None, "Share of the baseline's quality that they must keep.", FLOOR, kind=float
    )
    retuning: str | None = setting(
        None, "Advertisers adjust the CPA and budget that they declare, for this aim.", choices=AIMS
    )
    max_declared_budget: float = _fitting(
        HIGHEST_FACTOR, "In re-tuning, as a multiple of the true one; 1 if budgets are prepaid.",
        between(1, 100),
    )  # fmt: skip
    pause_memory: bool = _fitting(
        True, "In re-tuning, methods are told where campaigns have paused with money left."
    )
    give_back: float = _fitting(
        0.1, "Share of the objective that a robust fit gives up to take 100% less revenue, while "
        "it takes more than the baseline.", between(0, 10),
    )  # fmt: skip

    def __post_init__(self) -> None:
        fields_from(Groundwork, vars(self))

    def learner_for(self, trainable: Trainable) -> Learner:
        if isinstance(trainable, BudgetLearner):
            return WideLearner(trainable) if self.days and self.days[0].candidates else trainable
        if isinstance(trainable, RobustLearner):
            return trainable
        algorithm = trainable.under(vars(self))
        if algorithm.scales.literal:
            return OnlineLearner(algorithm)
        return OnlineLearner(algorithm, self.gradient_impressions, self.schedule == "theorem")

    def schedule_for(self, trainable: Trainable) -> Schedule:
        """One update for each tick of the days."""
        if not self.days:
            raise InputError("training needs at least one day")
        first = self.days[0]
        updates = len(self.days) * len(first.counts)
        tau = float(ogd_temperature(updates))
        if isinstance(trainable, Algorithm1) and trainable.scales.literal:
            return Schedule(updates, self.learning_rate, *[self.literal_tau or tau] * 2)
        if not isinstance(trainable, Algorithm1) or self.schedule == "cosine":
            return Schedule(updates, self.learning_rate, self.tau_start, self.tau_end)
        if self.boost_cap is None:
            raise InputError("--schedule=theorem needs --boost_cap: its step is set by a diameter")
        diameter = self.boost_cap * max(first.entries / first.counts.sum() - 1, 1) ** 0.5
        return Schedule(updates, float(ogd_step_size(updates, diameter, tau)), tau, tau)

    def _last_days(self, most: int, count: int | None = None) -> list[Packed]:
        """That `count` of them, or else as many as fit in memory."""
        count = count or int(np.clip(_HELD_ENTRIES // self.days[-1].entries, 1, most))
        distinct = {day.name: day for day in self.days[-count:]}
        return [pack(day, self.layout) for day in distinct.values()]

    @once
    def _retuning_days(self) -> list[Packed]:
        return self._last_days(_RETUNING_DAYS) if self.days else []

    def retuned(
        self,
        method: BoostMethod,
        aim: str,
        market: Market | None = None,
        on_round: Callable[[], None] = lambda: None,
    ) -> Retuned:
        """After its advertisers have experimented on the last training days."""
        days, most = self._retuning_days, self.max_declared_budget
        return retune(market or self.market, method, days, aim, most, on_round, self.pause_memory)

    @once
    def bench(self) -> Bench:
        if not self.days:
            raise InputError(
                "fitting a method needs training days; with a log, leave a period out of eval_days"
            )
        return Bench([self.market], self._last_days(_FIT_DAYS, self.fit_days))

    @once
    def variants(self) -> dict[str, Market]:
        """The other markets that robust methods are fitted in."""
        populations = functools.partial(deal, earlier_day=self.days[0], make=scenarios.strategy)
        suited = scenarios.suited(scenarios.FITTING, self.days[0])
        return scenarios.markets(suited, self.market, populations)

    @once
    def robust_bench(self) -> Bench:
        days, variants = self.bench.days, self.variants
        discounts = [0.0, *(scenarios.DISCOUNTS.get(key, 0.0) for key in variants)]
        # With the truth spelled out, they share their programs with re-tuned markets.
        others = [x.declaring(len(days[0].terms.cpas)) for x in variants.values()]
        remote = [i for i, key in enumerate(variants, 1) if key in scenarios.REMOTE]
        effort = effort_for(days[0].day)
        return Bench([self.market, *others], days, _CAUTION, discounts, effort, remote)

    @once
    def _answers(self) -> Answers:
        market = self.variants[scenarios.FITTED_RETUNED]
        return Answers(market, self.bench.days, self.max_declared_budget, self.pause_memory)

    def bench_for(self, first: BoostMethod) -> Bench | RetuningBench:
        """That of a robust method's search, which starts with `first`."""
        if scenarios.FITTED_RETUNED not in self.variants or not scenarios.FITTED_AIMS:
            return self.robust_bench
        return RetuningBench(self.robust_bench, self._answers, first)

    @once
    def liquid_take(self) -> float:
        """Revenue with no boost, over the value won within budgets; 1 if there is none."""
        own, *others = self.robust_bench.play(no_boost(), FEWEST_DAYS)
        totals = dict(zip(self.variants, others, strict=True)).get(scenarios.FITTED_RETUNED, own)
        return float(totals.revenue.sum() / won) if (won := totals.liquid.sum()) else 1.0

    @once
    def profile(self) -> jax.Array:
        """Of the training days' traffic."""
        return traffic_profile(self.days)

    @property
    def bid_unit(self) -> float:
        """The multiple of value that counts for as much as a truthful bid."""
        terms = self.bench.days[0].terms
        money = 1.0 if self.market.money_units else float(np.mean(terms.cpas))
        return money * float(self.market.rank_scale(terms.log_weights) or 1)

    @once
    def descent(self) -> Descent:
        """The step size and starting multiplier with which `dual` gives the most welfare."""
        grid = _WIDE_DESCENTS if self.bench.days[0].day.candidates else _DESCENTS
        knobs = Knobs(strength=32 * self.bid_unit)
        return max(
            (Descent(self.profile, *each) for each in grid),
            key=lambda descent: self.bench.play(dual(descent, knobs))[0].welfare.sum(),
        )

    @once
    def outlook(self) -> Outlook:
        """`resolve`'s own two settings, one after the other, for the most welfare."""
        bench = self.robust_bench

        def welfare(outlook: Outlook) -> float:
            method = resolve(self.descent, outlook, self.market.auction, TariffKnobs())
            return Goal().reached(bench.compare(method, no_boost(), bench.trial_days))

        has_horizon = self.days[0].candidates is None
        horizon, _ = max(map(Outlook, _HORIZONS), key=welfare) if has_horizon else Outlook()
        return max((Outlook(horizon, factor) for factor in _OVERRATINGS), key=welfare)
