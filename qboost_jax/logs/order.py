"""Puts a log's ticks, advertisers and impressions in order, whatever order its rows came in."""

from collections.abc import Iterable, Iterator

import numpy as np

from qboost_jax.errors import InputError
from qboost_jax.logs import schema
from qboost_jax.logs.gather import TEXT_IDS, TICK_SHIFT, Gathered, Piece

#: What a stored period says of each advertiser.
TERMS = ("budgets", "cpas", "categories", "mean_p_values")


def _snapped(values: np.ndarray) -> np.ndarray:
    """Reads 69.99999 as 70: undoes float32 noise around a number of six digits."""
    short = np.array([float(f"{value:.6g}") for value in values.tolist()])
    return np.nan_to_num(np.where(np.abs(short - values) <= 3e-7 * values, short, values))


class Order:
    """What all periods share."""

    def __init__(self, log: Gathered) -> None:
        self.log = log
        self.ticks, self.tick_places = log.ticks.ordered()
        self.advertisers, self.advertiser_places = log.advertisers.ordered()
        self.text_places = log.text_ids.ordered()[1]

    def sortable(self, keys: np.ndarray) -> np.ndarray:
        ids = keys & (2**TICK_SHIFT - 1)
        text = ids >= TEXT_IDS
        ids[text] = TEXT_IDS + self.text_places[ids[text] - TEXT_IDS]
        return self.tick_places[keys >> TICK_SHIFT] << TICK_SHIFT | ids


def _union(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Sorted. Merging as it goes keeps a shuffled log's repeats out of memory."""

    def merged(arrays: list[np.ndarray]) -> np.ndarray:
        keys = np.sort(np.concatenate(arrays))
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
        self.order, self.name, self.columns = order, name, order.log.amounts
        self.spilled = order.log.periods[order.log.period_labels.codes[name]]
        self.where = f"{self.spilled.origins[0][0]}, period {name}"
        self.advertisers = len(order.advertisers)
        self._keys = _union(map(order.sortable, self.spilled.keys()))
        self.impressions = len(self._keys)
        self.counts = np.bincount(self._keys >> TICK_SHIFT, minlength=len(order.ticks))
        if self.counts.max() > schema.MAX_TICK_IMPRESSIONS:
            raise InputError(
                f"{self.where}: a tick is over the limit of {schema.MAX_TICK_IMPRESSIONS:,} "
                "impressions"
            )

    def numbers(self, piece: Piece) -> np.ndarray:
        """Of the piece's distinct impressions."""
        keys = self.order.sortable(piece.keys)
        rising, numbers = np.argsort(keys), np.empty(len(keys), np.int64)
        numbers[rising] = np.searchsorted(self._keys, keys[rising])  # In this order it is in cache.
        return numbers

    def rows(
        self, pieces: Iterable[int] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Piece]]:
        """Each piece, after its rows' impressions and advertisers."""
        for piece in self.spilled.pieces(pieces):
            advertisers = self.order.advertiser_places[piece.advertiser]
            yield self.numbers(piece)[piece.impression], advertisers, piece

    def terms(self, p_value_sums: np.ndarray) -> list[np.ndarray]:
        """The `TERMS`."""
        codes = np.argsort(self.order.advertiser_places)
        budgets, cpas, categories = (
            self.spilled.term(column, len(codes))[codes]
            for column in (schema.BUDGET, schema.CPA, schema.CATEGORY)
        )
        category_places = np.append(self.order.log.categories.ordered()[1], 0)
        return [
            _snapped(budgets),
            _snapped(cpas),
            category_places[np.nan_to_num(categories, nan=-1).astype(int)],
            p_value_sums * self.advertisers / self.spilled.rows,
        ]

    def duplicate(self, impression: int, advertiser: int) -> InputError:
        """Names the first two rows that give an impression this advertiser."""
        first, second, *_ = (
            f"{source}, row {start + offset}"
            for (source, start), (impressions, advertisers, piece) in zip(
                self.spilled.origins, self.rows(), strict=True
            )
            for offset in piece.offset[(impressions == impression) & (advertisers == advertiser)]
        )
        return InputError(
            f"{second}: duplicate of {first}; both give advertiser "
            f"{self.order.advertisers[advertiser]!r} the same "
            f"{schema.PERIOD}, {schema.TICK} and {schema.IMPRESSION}"
        )
