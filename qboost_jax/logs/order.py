"""Puts a log's ticks, advertisers and impressions in order, whatever order its rows came in."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import headings, schema
from qboost_jax.logs.gather import TICK_SHIFT, Gathered, Piece
from qboost_jax.logs.rows import SPENT_UNLESS_LAST

#: What a stored period says of each advertiser.
TERMS = ("budgets", "cpas", "categories", "mean_p_values")
#: Stored in place of an infinite budget, which JSON cannot hold.
UNLIMITED = 1e30


class Repeated(InputError):
    """An advertiser has two rows in one request. `ad_heading` may tell them apart."""

    def __init__(self, problem: str, ad_heading: str | None = None) -> None:
        super().__init__(problem)
        self.ad_heading = ad_heading


class Entries(NamedTuple):
    """Some rows of a period."""

    impressions: np.ndarray  # counted from the first that was asked for
    advertisers: np.ndarray
    amounts: np.ndarray  # [amount columns, rows]


def _snapped(values: np.ndarray) -> np.ndarray:
    """Reads 69.99999 as 70: undoes float32 noise around a number of six digits."""
    values = np.nan_to_num(values, posinf=UNLIMITED)
    short = np.array([float(f"{value:.6g}") for value in values.tolist()])
    return np.where(np.abs(short - values) <= 3e-7 * values, short, values)


class Order:
    """What all periods share."""

    def __init__(self, log: Gathered) -> None:
        self.log, codes = log, log.codes
        self.periods, self.ticks = (
            labels.in_time(log.options.date_order, log.notes)
            for labels in (codes.periods, codes.ticks)
        )
        self.advertisers = codes.advertisers.ordered()
        self.tick_places = codes.ticks.places(self.ticks)
        self.advertiser_places = codes.advertisers.places(self.advertisers).astype(np.int32)
        self.category_places = codes.categories.places(codes.categories.ordered())
        self.ad_places = codes.ads.places(codes.ads.ordered())

    def sortable(self, keys: np.ndarray) -> np.ndarray:
        return self.tick_places[keys >> TICK_SHIFT] << TICK_SHIFT | keys & (2**TICK_SHIFT - 1)


def _union(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Sorted. Merging as it goes keeps a shuffled log's repeats out of memory."""

    def merged(arrays: list[np.ndarray]) -> np.ndarray:
        keys = np.concatenate(arrays)
        arrays.clear()
        keys.sort()
        return keys[np.append(True, keys[1:] != keys[:-1])]

    held, waiting = [np.empty(0, np.int64)], 0
    for part in parts:
        held.append(part)
        waiting += len(part)
        if waiting > max(len(held[0]), 2**22):
            held, waiting = [merged(held)], 0
    return merged(held)


class OrderedPeriod:
    """One period, with its impressions numbered in the order of clearing."""

    def __init__(self, order: Order, name: str) -> None:
        self.order, self.name, self.columns = order, name, order.log.checked.amounts
        self.spilled = order.log.periods[order.log.codes.periods.codes[name]]
        self.where = f"{self.spilled.origins[0][0]}, period {name}"
        self.advertisers = len(order.advertisers)
        self.dropped = 0  # Rows, by `highest`.
        self.has_ads = schema.AD in self.columns
        spans = []

        def keys() -> Iterator[np.ndarray]:
            for part in map(order.sortable, self.spilled.keys()):
                spans.append((part.min(), part.max()))
                yield part

        self._keys = _union(keys())
        self._spans = self._keys.searchsorted(spans)  # Each piece's first and last impression.
        self.impressions = len(self._keys)
        self.counts = np.diff(
            self._keys.searchsorted(np.arange(len(order.ticks) + 1) << TICK_SHIFT)
        )
        self._last_tick = self.impressions - self.counts[self.counts > 0][-1]  # Where it starts.
        if self.counts.max() > schema.MAX_TICK_IMPRESSIONS:
            raise InputError(
                f"{self.where}: a tick is over the limit of {schema.MAX_TICK_IMPRESSIONS:,} "
                "impressions"
            )

    def check_slots(self) -> None:
        """All rows of a request must give it the same number."""
        if schema.SLOTS not in self.columns:
            return
        known = np.full(self.impressions, np.nan, np.float32)
        for (source, start), piece in zip(self.spilled.origins, self.spilled.pieces(), strict=True):
            impressions, _ = self._placed(piece)
            slots = piece.amounts[self.columns.index(schema.SLOTS)]
            new = np.flatnonzero(np.isnan(known[impressions]))[::-1]
            known[impressions[new]] = slots[new]
            if (differs := known[impressions] != slots).any():
                raise InputError(
                    f"{source}, row {start + piece.offset[differs.argmax()]}: its {schema.SLOTS} "
                    "differ from those in an earlier row of its request; if that column does not "
                    f"count a request's slots, put {schema.SLOTS}= in --columns"
                )

    def _pieces(self, numbers: Iterable[int] | None = None) -> Iterator[Piece]:
        """With the ads, which are the last column, numbered in the order of their IDs."""
        for piece in self.spilled.pieces(numbers):
            if len(self.order.ad_places):
                piece.amounts[-1] = self.order.ad_places[piece.amounts[-1].astype(np.intp)]
            yield piece

    def _ads(self, amounts: np.ndarray) -> np.ndarray:
        """`[1, rows]`, or `[0, rows]` in a log without ads."""
        return amounts[-1:] if self.has_ads else amounts[:0]

    def numbers(self, piece: Piece) -> np.ndarray:
        """Of the piece's distinct impressions."""
        keys = self.order.sortable(piece.keys)
        rising, numbers = np.argsort(keys), np.empty(len(keys), np.int32)
        numbers[rising] = np.searchsorted(self._keys, keys[rising])  # In this order it is in cache.
        return numbers

    def _placed(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """Each row's impression and advertiser."""
        return self.numbers(piece)[piece.impression], self.order.advertiser_places[piece.advertiser]

    def parts(self, start: int, stop: int) -> Iterator[Entries]:
        """The rows of impressions `start` to `stop`, a piece at a time."""
        overlapping = np.flatnonzero((self._spans[:, 0] < stop) & (self._spans[:, 1] >= start))
        for piece in self._pieces(overlapping):
            impressions, advertisers = self._placed(piece)
            if schema.BID in self.columns:
                ended = np.flatnonzero(piece.amounts[1] == SPENT_UNLESS_LAST)
                piece.amounts[1, ended] = np.where(impressions[ended] < self._last_tick, np.nan, 0)
            inside = (impressions >= start) & (impressions < stop)
            kept = slice(None) if inside.all() else np.flatnonzero(inside)
            yield Entries(impressions[kept] - int(start), advertisers[kept], piece.amounts[:, kept])

    def entries(self, start: int, stop: int) -> Entries:
        """All those rows at once."""
        fields = zip(*self.parts(start, stop), strict=True)
        return Entries._make(np.concatenate(field, axis=-1) for field in fields)

    def highest(self, entries: Entries, start: int) -> Entries:
        """Sorts the rows, and keeps one for each ad and impression, where the options allow that.

        It is the row with the highest bid, then the highest pValue, then the highest quality.
        """
        pairs = entries.impressions.astype(np.int64) * self.advertisers + entries.advertisers
        ads, rule = self._ads(entries.amounts), self.order.log.options.duplicate_bids
        order = np.lexsort([*ads, pairs])
        again = (np.diff(pairs[order]) == 0) & ~np.diff(ads[:, order]).any(axis=0) & (rule != "all")
        if again.any() and rule != "highest":
            first = order[1:][again].min()
            place = (start + entries.impressions[first], entries.advertisers[first])
            raise self._duplicate(*place, ads[:, first])
        shared = np.flatnonzero(np.append(again, False) | np.append(False, again))
        amounts = dict(zip(self.columns, entries.amounts[:, order[shared]], strict=True))
        ranks = (amounts.get(name) for name in (schema.QUALITY, schema.P_VALUE, schema.BID))
        keys = [np.nan_to_num(rank, nan=-1) for rank in ranks if rank is not None]
        rows = order[shared]
        order[shared] = rows[np.lexsort([*keys, *ads[:, rows], pairs[rows]])]
        self.dropped += int(again.sum())
        return Entries._make(field[..., order[np.append(~again, True)]] for field in entries)

    def sales(self) -> np.ndarray:
        """`[5 or 6, winners]`: the impression, advertiser, slot, cost, exposure, and any ad."""

        def of(piece: Piece) -> np.ndarray:
            rows = piece.sales[0].astype(int)
            placed = (x[rows] for x in self._placed(piece))
            return np.vstack([*placed, piece.sales[1:], self._ads(piece.amounts)[:, rows]])

        return np.hstack([of(piece) for piece in self._pieces()])

    def terms(self, p_value_sums: np.ndarray) -> list[np.ndarray]:
        """The `TERMS`."""
        codes = np.argsort(self.order.advertiser_places)
        budgets, cpas, categories = (
            self.spilled.terms.of(column, len(codes))[codes] for column in schema.TERMS
        )
        return [
            _snapped(budgets),
            _snapped(cpas),
            np.append(self.order.category_places, 0)[np.nan_to_num(categories, nan=-1).astype(int)],
            p_value_sums * self.advertisers / (self.spilled.rows - self.dropped),
        ]

    def _duplicate(self, impression: int, advertiser: int, ad: np.ndarray) -> Repeated:
        """Names the first two rows that give an impression this advertiser."""
        rows = []
        for (source, start), piece in zip(self.spilled.origins, self._pieces(), strict=True):
            impressions, advertisers = self._placed(piece)
            is_it = (impressions == impression) & (advertisers == advertiser)
            offsets = piece.offset[is_it & (piece.amounts[-1] == ad[0]) if self.has_ads else is_it]
            rows += [f"{source}, row {start + offset}" for offset in offsets[:2].tolist()]
        name = self.order.advertisers[advertiser]
        problem = f"duplicate of {rows[0]}; both give advertiser {name!r} the same request"
        if rows[0] == rows[1]:
            problem = f"advertiser {name!r} has two bids in this request"
        unread = self.order.log.checked.unread
        ads = headings.guess(schema.AD, unread) or "YOURS"
        remedy = (
            "If a bidder may send several and only its best takes part, give "
            "--duplicate_bids=highest. If each is an ad that can win a slot, name their IDs with "
            f"{schema.AD}={ads} in --columns, or take every row for one with `all` in that flag"
        )
        if len({row.rpartition(", row ")[0] for row in rows[:2]}) > 1:
            remedy = (
                "If one file is a copy or an older export, leave it out of --log. If each numbers "
                f"its own requests, join a column that parts them: {schema.IMPRESSION}=A+B in "
                "--columns. Only if a bidder may send several, give --duplicate_bids=highest"
            )
        elif better := self.order.log.checked.better_request:
            remedy = f"That seems to be several auctions; try {better}"
        named = (
            heading for heading in unread if schema.key_of(heading.rpartition(".")[2]) == "adid"
        )
        return Repeated(f"{rows[1]}: {problem}. {remedy}", next(named, None))
