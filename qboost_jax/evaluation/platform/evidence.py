"""An even sample of a log's auctions, with what it says became of each bid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from qboost_jax.evaluation.platform.spend import NEARLY_SPENT
from qboost_jax.logs.log import Log, Winners
from qboost_jax.market.traffic import Day, Requests, RuleColumns

#: A log with more is thinned.
_MOST_REQUESTS, _MOST_ENTRIES = 200_000, 4_000_000


class Evidence(NamedTuple):
    """`[requests, width]` arrays, in the order of clearing. Amounts are NaN where there is none."""

    bids: np.ndarray
    quality: np.ndarray | None
    rules: RuleColumns
    won: np.ndarray
    slots: np.ndarray
    costs: np.ndarray
    exposed: np.ndarray
    short: np.ndarray  # what the campaign had left may not have paid for this bid
    last_of: np.ndarray  # a number for its budget, if it is short and wins no more; else -1

    def thinned(self, requests: int, entries: int) -> "Evidence":
        stride = _stride(len(self.bids), self.bids.shape[1], requests, entries)
        return jax.tree.map(lambda x: x[::stride], self)


def _stride(count: int, width: int, requests: int, entries: int) -> int:
    return -(-count // max(min(requests, entries // width), 1))


def _sampled(day: Day, stride: int, width: int) -> Iterator[tuple]:
    """The advertisers, bids, quality and rules of every `stride`th request, a tick at a time."""
    for tick, count, end in zip(day.in_layout(), day.counts, day.counts.cumsum(), strict=True):
        chosen = np.arange((count - end) % stride, count, stride)
        amounts = (tick.bids, tick.quality, tick.rules)
        if isinstance(tick, Requests):
            inside = np.arange(width) < tick.lengths[chosen, None]
            starts = (tick.lengths.cumsum() - tick.lengths)[chosen, None]
            rows = np.where(inside, starts + np.arange(width), -1)
            listed = jax.tree.map(lambda x, at=rows: np.append(x, np.float32("nan"))[at], amounts)
            yield np.append(tick.advertisers, np.int32(-1))[rows], *listed
        else:
            who = np.broadcast_to(np.arange(width), (len(chosen), width))
            yield who, *jax.tree.map(lambda x, at=chosen: x[at], amounts)


def _joined(parts: list) -> Any:  # noqa: ANN401
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _places(sold: Winners, stride: int, who: np.ndarray, ads: np.ndarray | None) -> tuple:
    """Which sales are in the sample, and the request and column of each there."""
    keys = {"request": sold.impressions / stride, "who": sold.advertisers}
    request, column = np.nonzero(who >= 0)
    rows = {"request": request.astype(float), "who": who[request, column], "column": column}
    if ads is not None:
        keys["ad"], rows["ad"] = sold.ads, ads[request, column].astype(float)
    found = pd.DataFrame(keys).reset_index().merge(pd.DataFrame(rows))
    return found["index"].to_numpy(), (found.request.to_numpy(int), found.column.to_numpy())


def _money(day: Day, sold: Winners, stride: int, who: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least that each entry's campaign can have had left, and whether it wins no more."""
    span = int(day.counts.sum())
    order = np.lexsort((sold.impressions, sold.advertisers))
    keys = (sold.advertisers * span + sold.impressions)[order]
    paid = np.append(0, np.nan_to_num(sold.costs[order]).cumsum())
    start = who.astype(np.int64) * span
    first, now, end = (
        keys.searchsorted(start + x) for x in (0, stride * np.arange(len(who))[:, None], span)
    )
    is_known = not np.isnan(sold.costs).all()
    budgets = day.advertisers.budgets[who]
    left = budgets - (paid[now] - paid[first]) if is_known else np.where(now == end, 0, budgets)
    return np.where(np.isinf(budgets), np.inf, left), now == end


def _of_period(day: Day, sold: Winners, stride: int, width: int, number: int) -> Evidence:
    who, bids, quality, rules = _joined(list(_sampled(day, stride, width)))
    sampled, places = _places(sold, stride, who, rules.ads)
    won, facts = np.zeros(who.shape, bool), np.full((3, *who.shape), np.nan)
    won[places] = True
    for array, column in zip(facts, (sold.slots, sold.costs, sold.exposed), strict=True):
        array[places] = column[sampled]
    slots, costs, exposed = facts
    costs[(exposed == 0) & (costs == 0)] = np.nan  # Some platforms log none for an unseen ad.
    left, is_done = _money(day, sold, stride, who)
    largest = np.full(len(day.advertisers.names), 0.0)
    np.fmax.at(largest, who, bids)
    slack = (1 - NEARLY_SPENT) * day.advertisers.budgets
    short = left < np.maximum(day.most_ads * largest, slack)[who]
    last_of = np.where(short & is_done, number * len(largest) + who, -1)
    return Evidence(bids, quality, rules, won, slots, costs, exposed, short, last_of)


def evidence_in(log: Log) -> Evidence | None:
    """None for a log without bids or winners."""
    if not (log.has_bids and log.sales):
        return None
    first = next(iter(log.days.values()))
    width = len(first.candidates.lengths) - 1 if first.candidates else len(first.advertisers.names)
    total = sum(int(day.counts.sum()) for day in log.days.values())
    stride = _stride(total, width, _MOST_REQUESTS, _MOST_ENTRIES)
    numbered = enumerate(log.days.values())
    found = _joined([_of_period(x, log.sales[x.name](), stride, width, k) for k, x in numbered])
    return found if found.won.any() else None
