"""Clears a log's own bids by one rule, against its own winners and costs.

Each request stands alone, so that one miss causes no other. It is the rule of `auction.clearing`
without boosts, in NumPy, since a search tries hundreds of rules and none should compile.
"""

from typing import Any, NamedTuple

import numpy as np

from qboost_jax.auction.formats import LEAST_CLICK_RATE, SECOND_PRICE, Auction
from qboost_jax.evaluation.platform.evidence import Evidence

#: What a log's quality column does: nothing, add to the score, weigh the bid, or be part of it.
IGNORED, ADDED, MULTIPLIED, CHARGED = ROLES = ("ignored", "added", "multiplied", "charged")
#: The most by which winners and prices may each be off, for a rule that is found, or near.
FOUND, NEAR = 0.01, 0.05
_TIE = 1e-6  # Scores this close, relatively, are equal.


class Rule(NamedTuple):
    """A platform's auction, but for what its log's columns say. The last four are flags."""

    auction: Auction = SECOND_PRICE
    quality: str = IGNORED
    xi: float = 0.0
    floor: float = 0.0
    price_increment: float = 0.0
    squash: float = 1.0

    def where(self, name: str, value: Any) -> "Rule":  # noqa: ANN401
        return self._replace(**{name: value})


class Fit(NamedTuple):
    """How well a rule reproduces the log. Without logged costs, the last two are None."""

    rule: Rule
    winners: float  # share of sales with the same ad, in the same slot where that is logged
    price_error: float | None  # Σ |replayed price − logged cost| / Σ logged cost, slot by slot
    revenue: float | None  # Σ replayed price / Σ logged cost

    @property
    def error(self) -> float:
        return 1 - self.winners + (self.price_error or 0)

    def is_within(self, limit: float) -> bool:
        return max(1 - self.winners, self.price_error or 0) <= limit


def _in_order(keys: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` lowest keys; -1 where there is no finite one."""
    order = np.argsort(keys, axis=1, kind="stable")[:, :count]
    order = np.where(np.take_along_axis(keys, order, axis=1) < np.inf, order, -1)
    return np.pad(order, ((0, 0), (0, count - order.shape[1])), constant_values=-1)


def _at(array: np.ndarray, columns: np.ndarray, otherwise: float = 0) -> np.ndarray:
    return np.where(columns < 0, otherwise, np.take_along_axis(array, columns, axis=1))


def weighted_bids(log: Evidence, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's bid and rank weight."""
    bids, weights = log.bids, np.ones(log.bids.shape)
    if log.rules.rank_weights is not None:
        weights *= log.rules.rank_weights
    if log.rules.p_clicks is not None and rule.squash != 1:
        weights *= np.maximum(log.rules.p_clicks, LEAST_CLICK_RATE) ** (rule.squash - 1)
    if log.quality is not None and rule.quality == MULTIPLIED:
        weights *= log.quality
    if log.quality is not None and rule.quality == CHARGED:
        bids = bids * log.quality
    return bids, weights


def _spent(log: Evidence, scores: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """Bids that show an empty budget: short of money and passed over, and those after them."""
    lowest = np.where(log.won, scores, np.inf).min(axis=1, keepdims=True)
    lowest = np.where(log.won.sum(axis=1, keepdims=True) < sold, -np.inf, lowest)
    passed = log.short & ~log.won & (scores > lowest * (1 + _TIE))
    request, column = np.nonzero(log.last_of >= 0)
    budgets, own = np.unique(log.last_of[request, column], return_inverse=True)
    first = np.full(len(budgets), len(scores))
    np.minimum.at(first, own, np.where(passed[request, column], request, len(scores)))
    passed[request, column] = request >= first[own]
    return passed


class Ladder:
    """Each request's best bids by one rule's ranking. A tie goes the way that it went in the log.

    Attributes are `[requests, slots]`, with as many slots as the rule or the log has.

    Attributes:
      filled, logged, same: the rule sells that slot; the log does; both, to one ad.
      rivals: the score in the next place, or -inf.
      costs: logged in that slot: 0 if it was empty, and NaN if the log does not say.
      exposed: likewise, but NaN if it was empty.
      sold: `[requests, 1]` the slots on sale.
      misordered: how far the scores of the logged winners are from the best, as a share.
    """

    def __init__(self, log: Evidence, rule: Rule, lists_free_wins: bool = True) -> None:
        bids, weights = weighted_bids(log, rule)
        added = np.zeros(bids.shape) + (0 if log.quality is None else rule.xi * log.quality)
        floors = np.full(bids.shape, rule.floor, np.float32)
        if log.rules.floors is not None:
            floors = np.fmax(floors, log.rules.floors)
        self.sold = np.full((len(bids), 1), rule.auction.slots)
        if log.rules.slots is not None:
            self.sold = np.fmin(self.sold, np.fmax.reduce(log.rules.slots, axis=1)[:, None])
        raw = np.nan_to_num(weights * bids + added)
        scores = np.where(bids >= floors, raw, -np.inf)
        scores[_spent(log, scores, self.sold)] = -np.inf

        count = max(rule.auction.slots, log.won.sum(axis=1).max())
        has_slots = not np.isnan(log.slots[log.won]).any()
        by_log = log.slots if has_slots else -np.nan_to_num(log.costs)
        winners = _in_order(np.where(log.won, by_log, np.inf), count)
        lead = np.zeros((len(bids), bids.shape[1] + 1))  # The last column takes the empty slots.
        np.put_along_axis(lead, winners, _TIE * np.arange(count, 0, -1), axis=1)
        keys = -scores * (1 + lead[:, :-1]) - 1e-30 * lead[:, :-1]
        if not has_slots:
            winners = _in_order(np.where(log.won, np.minimum(keys, 1), np.inf), count)
        holders = _in_order(keys, count + 1)

        self.rivals, holders = _at(scores, holders[:, 1:], -np.inf), holders[:, :-1]
        self.filled, self.logged = (holders >= 0) & (np.arange(count) < self.sold), winners >= 0
        same = holders == winners if has_slots else _at(log.won, holders) > 0
        self.same, self.floors = self.filled & same, _at(floors, holders)
        self.bids, self._weights, self._added = (_at(x, holders) for x in (bids, weights, added))
        self.costs, self.exposed = _at(log.costs, winners), _at(log.exposed, winners, np.nan)
        best, theirs = (self.logged * _at(raw, x) for x in (holders, winners))
        self.misordered = float(np.abs(best - theirs).sum() / (best.sum() or 1))
        self._lists_free_wins = lists_free_wins

    def least_bids(self, rivals: np.ndarray) -> np.ndarray:
        """With which each slot's holder beats those scores; NaN where there is no rival."""
        needed = np.maximum(rivals - self._added, 0)
        least = np.divide(needed, self._weights, np.zeros_like(needed), where=self._weights > 0)
        return np.where(rivals > -np.inf, least, np.nan)

    def thresholds(self, rivals: np.ndarray, increment: float) -> np.ndarray:
        return np.fmax(self.least_bids(rivals) + increment, self.floors)

    def rivals_for(self, place: int) -> np.ndarray:
        """`[requests, 1]` behind that place, or behind the last one that a request sells."""
        return np.take_along_axis(self.rivals, np.clip(self.sold - 1, 0, place).astype(int), axis=1)

    def prices(self, rule: Rule) -> np.ndarray:
        """Under any rule that ranks as this ladder's does."""
        prices, weights = self.bids, rule.auction.weights
        if rule.auction.pricing == "gsp":
            prices = self.thresholds(self.rivals, rule.price_increment)
        elif rule.auction.pricing == "vcg":
            prices = np.zeros(self.bids.shape)
            for k, step in enumerate(-np.diff([*weights, 0])):
                held = self.thresholds(self.rivals_for(k), rule.price_increment)
                prices[:, : k + 1] += step / np.array(weights[: k + 1]) * held[:, : k + 1]
        return np.where(self.filled, np.minimum(prices, self.bids), 0)

    def rates(self, rule: Rule) -> list[float]:
        """At which the slots' sales were seen, weighed by their prices; none unless logged."""
        stakes = np.where(np.isnan(self.exposed), 0, self.prices(rule) + 1e-30)
        seen, sold = (np.nan_to_num(x).sum(axis=0) for x in (stakes * self.exposed, stakes))
        return (seen[sold > 0] / sold[sold > 0]).tolist()[: rule.auction.slots]

    def fit(self, rule: Rule) -> Fit:
        """Of any rule that ranks as this ladder's does."""
        prices = self.prices(rule)
        sales = self.filled & (self._lists_free_wins | self.logged | (prices > 0))
        winners = float(self.same.sum() / max(sales.sum(), self.logged.sum(), 1))
        known = ~np.isnan(self.costs)
        if not (paid := self.costs[known].sum()):
            return Fit(rule, winners, None, None)
        gaps = np.abs(prices - self.costs)[known]
        error = gaps[gaps > _TIE * self.costs[known]].sum()  # Bids are kept in float32.
        return Fit(rule, winners, float(error / paid), float(prices[known].sum() / paid))
