"""Adds to a bench the markets in which advertisers have re-tuned, one for each aim."""

import dataclasses
from collections.abc import Sequence

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.learning import scenarios
from qboost_jax.learning.bench import Bench, Shares, effort_for, key_of, shares_of
from qboost_jax.learning.retuning import brief, retune
from qboost_jax.market.blocks import Packed
from qboost_jax.market.rules import Market
from qboost_jax.support.threads import Memo


@dataclasses.dataclass
class Answers:
    """How the advertisers of a market answer each method, after a brief search of their own."""

    market: Market
    days: Sequence[Packed]
    max_declared_budget: float
    pause_memory: bool
    _known: Memo[Bench] = dataclasses.field(default_factory=Memo)

    def to(self, method: BoostMethod) -> Bench:
        """With a market for each aim."""

        def after(aim: str) -> Market:
            return retune(
                self.market, method, self.days, aim, self.max_declared_budget,
                pause_memory=self.pause_memory, patience=brief(effort_for(self.days[0].day)),
            ).market  # fmt: skip

        return self._known.get(
            key_of(method), lambda: Bench(list(map(after, scenarios.FITTED_AIMS)), self.days)
        )


class RetuningBench:
    """Stands where a `Bench` does, for the search of one method.

    Advertisers answer each setting that is checked on all days. That is too dear for a trial, which
    meets them as they answered the `first` setting.
    """

    is_exact = False

    def __init__(self, bench: Bench, answers: Answers, first: BoostMethod) -> None:
        self._bench, self._answers, self._first = bench, answers, first
        self.days, self.trial_days, self.seed = bench.days, bench.trial_days, bench.seed

    def compare(self, method: BoostMethod, baseline: BoostMethod, last: int = 0) -> list[Shares]:
        own = self._answers.to(self._first if last else method).play(method, last)
        base = self._answers.to(baseline).play(baseline, last)
        retuned = (
            shares_of(ours, theirs, self._bench.caution, scenarios.DISCOUNTS.get(aim, 0.0))
            for aim, ours, theirs in zip(scenarios.FITTED_AIMS, own, base, strict=True)
        )
        marked = (shares._replace(is_retuned=True) for shares in retuned)
        return [*self._bench.compare(method, baseline, last), *marked]
