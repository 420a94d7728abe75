"""A day cut in two markets: each has some of the requests, and that share of every budget."""

import dataclasses
import zlib
from collections.abc import Iterator

import numpy as np

from qboost_jax.market.traffic import Day, Requests, Tick


def _kept(tick: Tick | Requests, is_kept: np.ndarray) -> Tick | Requests:
    rows = np.repeat(is_kept, tick.lengths) if isinstance(tick, Requests) else is_kept

    def of(column: np.ndarray | None) -> np.ndarray | None:
        return None if column is None else column[rows]

    if isinstance(tick, Requests):
        return Requests._make([tick.lengths[is_kept], *map(of, tick[1:])]).under(
            tick.rules.each(of)
        )
    return Tick._make(map(of, tick)).under(tick.rules.each(of))


def part_of(day: Day, low: float, high: float, seed: int) -> Day:
    """With the requests whose lot, drawn evenly from 0 to 1, is from `low` to `high`."""
    rng = np.random.default_rng([seed, zlib.crc32(day.name.encode())])
    masks = [(low <= lots) & (lots < high) for lots in (rng.random(int(x)) for x in day.counts)]
    counts, who, before = np.array(list(map(np.sum, masks))), day.advertisers, day.yesterday

    def ticks() -> Iterator:
        return map(_kept, day.in_layout(), masks)

    lists = day.candidates and dataclasses.replace(
        day.candidates, requests=ticks, impressions=int(counts.sum())
    )
    return dataclasses.replace(
        day,
        name=f"{day.name}, from {low:g} in draw {seed}",  # It seeds the users, who are others.
        advertisers=who._replace(budgets=who.budgets * (high - low)),
        counts=counts,
        size=day.size * (high - low),
        ticks=lists or ticks,
        yesterday=(lambda: part_of(before(), low, high, seed)) if before else None,
    )
