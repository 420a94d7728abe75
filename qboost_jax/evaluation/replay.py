"""Replays a log's own bids in each auction format, against its own winners and costs.

Budgets are left out: whoever has a bid in the log was in that auction.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from qboost_jax.auction.clearing import MAX_SLOTS, PRICINGS, Auction, run_slots, usual_weights
from qboost_jax.logs.reader import Log, Winners
from qboost_jax.market.traffic import Day, Requests
from qboost_jax.support.precision import in_float32

#: A log with more is thinned evenly.
_MOST_REQUESTS, _MOST_ENTRIES = 200_000, 10_000_000
#: Within these, the auction is taken to reproduce the log.
WINNERS_NEEDED, PRICE_ERROR_ALLOWED = 0.95, 0.05


class Fit(NamedTuple):
    """How well one format reproduces the log. Without logged costs, the last two are None."""

    auction: Auction
    adds_quality: bool  # to the bid, in ranking
    winners: float  # share of sales with the same advertiser, in the same slot where that is logged
    price_error: float | None  # Σ |replayed price − logged cost| / Σ logged cost
    revenue: float | None  # Σ replayed price / Σ logged cost

    @property
    def error(self) -> float:
        return 1 - self.winners + (self.price_error or 0)

    @property
    def is_close(self) -> bool:
        return self.winners >= WINNERS_NEEDED and (self.price_error or 0) <= PRICE_ERROR_ALLOWED


class Replay(NamedTuple):
    requests: int
    sales: int
    fits: list[Fit]  # the best first
    exposure: list[float]  # the logged rate in each slot, if the log has it


class _Sample(NamedTuple):
    """All `[requests, width]`."""

    advertisers: np.ndarray
    bids: np.ndarray  # NaN where there is none
    quality: np.ndarray


def _padded(tick: Requests, chosen: np.ndarray, width: int) -> Iterator[np.ndarray]:
    inside = np.arange(width) < tick.lengths[chosen, None]
    rows = ((tick.lengths.cumsum() - tick.lengths)[chosen, None] + np.arange(width))[inside]
    for column, blank in ((tick.advertisers, 0), (tick.bids, np.nan), (tick.quality, 0)):
        array = np.full(inside.shape, blank, np.float32 if column is None else column.dtype)
        if column is not None:
            array[inside] = column[rows]
        yield array


def _sampled(day: Day, stride: int, width: int) -> Iterator[_Sample]:
    """Every `stride`th request, a tick at a time."""
    ends = day.counts.cumsum()
    for number, tick in enumerate(day.in_layout()):
        count = day.counts[number]
        chosen = np.arange((count - ends[number]) % stride, count, stride)
        if isinstance(tick, Requests):
            yield _Sample(*_padded(tick, chosen, width))
        else:
            assert tick.bids is not None
            bids = tick.bids[chosen]
            quality = np.zeros_like(bids) if tick.quality is None else tick.quality[chosen]
            yield _Sample(
                np.broadcast_to(np.arange(width), bids.shape), bids, np.nan_to_num(quality)
            )


def _thinned(log: Log) -> tuple[_Sample, Winners]:
    """The sales' impressions count through the sample."""
    first = next(iter(log.days.values()))
    width = len(first.candidates.lengths) - 1 if first.candidates else len(first.advertisers.names)
    total = sum(int(day.counts.sum()) for day in log.days.values())
    stride = -(-total // min(_MOST_REQUESTS, _MOST_ENTRIES // width))
    samples: list[_Sample] = []
    sales: list[Winners] = []
    before = 0
    for name, day in log.days.items():
        samples += _sampled(day, stride, width)
        sold = log.sales[name]()
        sold = Winners._make(field[sold.impressions % stride == 0] for field in sold)
        sales.append(sold._replace(impressions=before + sold.impressions // stride))
        before += -(-int(day.counts.sum()) // stride)
    sample = _Sample._make(map(np.concatenate, zip(*samples, strict=True)))
    return sample, Winners._make(map(np.concatenate, zip(*sales, strict=True)))


@in_float32
@functools.partial(jax.jit, static_argnums=2)
def _cleared(bids: jax.Array, quality: jax.Array, auction: Auction) -> tuple[jax.Array, jax.Array]:
    return run_slots(bids, quality, 0 * quality, auction)


def _fit(sample: _Sample, logged: Winners, auction: Auction, xi: float) -> Fit:
    places, prices = map(np.asarray, _cleared(sample.bids, xi * sample.quality, auction))
    winners = np.where(places < 0, -1, np.take_along_axis(sample.advertisers, places, axis=1))
    same = winners[logged.impressions] == logged.advertisers[:, None]  # [sales, slots]
    in_place = same.any(axis=1) & ~(np.abs(same.argmax(axis=1) + 1 - logged.slots) > 0)
    share = in_place.sum() / max(len(same), (places >= 0).sum(), 1)
    # Some platforms log no cost for an ad that was not seen.
    known = ~np.isnan(logged.costs) & ~((logged.exposed == 0) & (logged.costs == 0))
    if not (paid := logged.costs[known].sum()):
        return Fit(auction, bool(xi), float(share), None, None)
    own = (prices[logged.impressions] * same).sum(axis=1, dtype=np.float64)
    others = max(prices.sum(dtype=np.float64) - own.sum(), 0)  # Of sales that the log lacks.
    error = np.abs(own - logged.costs)[known].sum() + others
    return Fit(
        auction, bool(xi), *map(float, (share, error / paid, (own[known].sum() + others) / paid))
    )


def replay(log: Log, also: Sequence[Auction] = (), xi: float = 1.0) -> Replay | None:
    """Tries each pricing with up to three slots and with as many as the log fills, and `also`.

    A log's own quality is tried in the ranking too, at the weight `xi`. Gives None for a log
    without bids or winners; read it with `outcomes=True`.
    """
    if not (log.has_bids and log.sales):
        return None
    sample, logged = _thinned(log)
    if not len(logged.impressions):
        return None
    filled = min(int(np.bincount(logged.impressions).max()), MAX_SLOTS)
    formats = [
        Auction(pricing, usual_weights(slots))
        for slots in sorted({1, 2, 3, filled})
        for pricing in PRICINGS
        if (pricing, slots) != ("vcg", 1)  # That is the second price too.
    ]
    weights = dict.fromkeys((0.0, xi if sample.quality.any() else 0.0))
    fits = [_fit(sample, logged, a, w) for a in dict.fromkeys((*formats, *also)) for w in weights]
    seen = (logged.exposed[logged.slots == slot] for slot in range(1, filled + 1))
    exposure = [float(x.mean()) for x in seen if len(x) and not np.isnan(x).any()]
    fits.sort(key=lambda fit: round(fit.error, 5))  # Of equals, the simplest comes first.
    return Replay(len(sample.bids), len(logged.impressions), fits, exposure)
