"""Several days played as one period, so that one budget spans them all."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.market import traffic
from qboost_jax.market.traffic import Advertisers, Day, NumberedDays, Requests, Tick


def _idle(like: Day) -> list[Tick | Requests]:
    """The ticks of a day without requests."""
    tick = next(like.in_layout())
    empty = jax.tree.map(lambda column: column[:0], tick)
    return [empty.under(tick.rules.each(lambda column: column[:0]))] * len(like.counts)


def joined(name: str, days: Sequence[Day | None], who: Advertisers) -> Day:
    """One `Day` with the ticks of all of `days`. None stands for a day without requests."""
    real = [day for day in days if day is not None]
    first, volumes = real[0], [day.counts.sum() for day in real]
    counts = np.concatenate([0 * first.counts if day is None else day.counts for day in days])
    if len(counts) * len(who.names) > traffic.MAX_ADVERTISER_TICKS:
        raise InputError(
            f"{len(who.names):,} advertisers × {len(counts):,} ticks is over the limit of "
            f"{traffic.MAX_ADVERTISER_TICKS:,}; use fewer --period_days, or longer ticks"
        )

    def start_pass() -> Iterator:
        each = (_idle(first) if day is None else day.in_layout() for day in days)
        return itertools.chain.from_iterable(each)

    ticks: Callable = traffic.in_random_order(start_pass) if first.in_random_order else start_pass
    if lists := first.candidates:
        ticks = dataclasses.replace(lists, requests=ticks, impressions=int(counts.sum()))
    means = np.average([day.mean_p_values for day in real], 0, volumes)
    return dataclasses.replace(
        first, name=name, advertisers=who, counts=counts, mean_p_values=means, ticks=ticks
    )


@dataclasses.dataclass(frozen=True)
class GeneratedPeriods(NumberedDays):
    """Period `k` has the `length` days from day `k × length` on, and the sum of their budgets."""

    source: Callable[[Sequence[int]], Sequence[Day]]
    length: int

    def make(self, number: int) -> Day:
        days = list(self.source(range(number * self.length, (number + 1) * self.length)))
        budgets = np.sum([day.advertisers.budgets for day in days], axis=0)
        period = joined(str(number), days, days[0].advertisers._replace(budgets=budgets))
        return dataclasses.replace(period, yesterday=traffic.day_before(self.make, number))
