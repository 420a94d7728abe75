"""Adds to a bench the markets in which advertisers have re-tuned, one for each aim."""

from collections.abc import Callable

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.learning.bench import Bench, Shares, shares_of


class RetuningBench:
    """Stands where a `Bench` does, for the search of one method.

    Advertisers answer each setting that is checked on all days. That is too dear for a trial, which
    meets them as they answered the `first` setting.
    """

    is_exact = False

    def __init__(
        self, bench: Bench, answers: Callable[[BoostMethod], Bench], first: BoostMethod
    ) -> None:
        """`answers` gives the bench of the markets after re-tuning under a method."""
        self._bench, self._answers, self._first = bench, answers, first
        self.days, self.trial_days, self.seed = bench.days, bench.trial_days, bench.seed

    def compare(self, method: BoostMethod, baseline: BoostMethod, last: int = 0) -> list[Shares]:
        own = self._answers(self._first if last else method).play(method, last)
        base = self._answers(baseline).play(baseline, last)
        retuned = (shares_of(*both, self._bench.caution) for both in zip(own, base, strict=True))
        return [*self._bench.compare(method, baseline, last), *retuned]
