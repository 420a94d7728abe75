"""Plays methods on the same days and the same random draws, each beside its optimum."""

import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qboost_jax.auction.allocation import Optimum
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.market.accounts import Accounts, accounts, check_finite
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, pack
from qboost_jax.market.day import Run, as_read_by, settle_day
from qboost_jax.market.hindsight import Hindsight, hindsight
from qboost_jax.market.rules import Market
from qboost_jax.market.traffic import Day
from qboost_jax.support import pytrees
from qboost_jax.support.threads import Memo, in_order, workers

_BYTES_AT_ONCE = 2**29  # Of the days being played, with their optima and runs.


class DayScore(NamedTuple):
    day: str
    accounts: Accounts
    hindsight: Hindsight

    def figures(self) -> list[np.ndarray]:
        """All but the names."""
        return list(
            map(np.asarray, (*self.accounts[:-1], *self.hindsight.optimum, self.hindsight.by_tick))
        )

    @classmethod
    def of(cls, day: Day, figures: Sequence[np.ndarray]) -> "DayScore":
        each: list[Any] = [x if x.ndim else x.item() for x in figures]
        *totals, lower, upper, multipliers, by_tick = each
        best = Hindsight(Optimum(lower, upper, multipliers), by_tick)
        return cls(day.name, Accounts._make([*totals, day.advertisers.names]), best)


class DayScorer:
    """Scores runs of one day in one market, or in the scenarios that vary it.

    Runs with equal qualities and budgets share their optimum. So do scorers that are given the
    same `optima`; their markets must agree in seed, ξ, units and auction.
    """

    def __init__(self, day: Packed, optima: Memo[Hindsight] | None = None) -> None:
        self.day, self._optima = day, optima or Memo()
        self._first: tuple[Hashable, float, np.ndarray] | None = None

    def score(self, name: str, market: Market, run: Run) -> DayScore:
        check_finite(name, run)
        seen = np.asarray(run.state.history.scores)
        factor = float(market.budget_factor)
        key, near = (hashlib.sha1(seen.data).digest(), factor), None
        start: Hashable = None
        if self._first and self.day.lists_candidates:
            first, first_factor, multipliers = self._first
            if first != key and first_factor == factor:
                start, near = first, multipliers
        best = self._optima.get((key, start), lambda: hindsight(market, self.day, seen, near))
        self._first = self._first or (key, factor, best.optimum.multipliers)
        return DayScore(self.day.day.name, accounts(market, self.day, run), best)


def ready(methods: Mapping[str, BoostMethod]) -> dict[str, BoostMethod]:
    """On the device. Refuses what would first need training days."""
    if odd := [name for name, method in methods.items() if not isinstance(method, BoostMethod)]:
        raise InputError(f"{odd[0]} is not a BoostMethod; `Study.method` makes one of it")
    return {name: pytrees.on_device(method) for name, method in methods.items()}


def evaluate(
    methods: Mapping[str, BoostMethod],
    market: Market,
    days: Iterable[Day | Packed],
    layout: Layout = DEFAULT_LAYOUT,
    on_run: Callable[[str, Packed, Run], None] | None = None,
    keep_sales: bool = False,
    markets: Mapping[str, Market] | None = None,
    optima: Sequence[Memo[Hindsight]] = (),
    whole_books: bool = True,
) -> dict[str, list[DayScore]]:
    """Scores every method on every day, a few days at a time if they fit in memory.

    `on_run` is called for each method's day, in order; with `keep_sales`, that run has every sale.
    The methods named in `markets` play there instead; those differ from `market` in their bidders.
    `optima`, if given, has a `DayScorer`'s for each day. Without `whole_books`, the runs that
    `on_run` gets may lack the details of the ledger that nothing else reads.
    """
    scores: dict[str, list[DayScore]] = {name: [] for name in methods}
    methods = ready(methods)
    shared = iter(optima)

    def scorer_of(day: Day | Packed) -> DayScorer:
        return DayScorer(day if isinstance(day, Packed) else pack(day, layout), next(shared, None))

    def play(scorer: DayScorer) -> Iterator[tuple[str, Packed, Run, DayScore]]:
        day = scorer.day
        for name, method in methods.items():
            own = (markets or {}).get(name, market)
            own = own.with_whole_books() if on_run and whole_books else own
            run = settle_day(own, method, day, keep_sales)
            yield name, as_read_by(method, day), run, scorer.score(name, own, run)

    def room(day: Day | Packed) -> int:
        return 1 if keep_sales else _days_at_once(day, len(methods))

    for at_once, alike in itertools.groupby(days, room):
        # Alone, a day hands over each run before it plays the next.
        whole = play if at_once == 1 else lambda scorer: list(play(scorer))
        for name, day, run, score in itertools.chain.from_iterable(
            in_order(whole, map(scorer_of, alike), at_once)
        ):
            scores[name].append(score)
            if on_run is not None:
                on_run(name, day, run)
    return scores


def _days_at_once(given: Day | Packed, runs: int) -> int:
    day = given.day if isinstance(given, Packed) else given
    each = 24 * day.entries + 48 * runs * len(day.counts) * len(day.advertisers.names)
    return int(np.clip(_BYTES_AT_ONCE // each, 1, workers()))
