"""Finds the rule that gives a log's winners and costs, and says what the log leaves open."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qboost_jax.auction.formats import MAX_SLOTS, PRICINGS, Auction, usual_weights
from qboost_jax.evaluation.platform.evidence import Evidence, evidence_in
from qboost_jax.evaluation.platform.replay import (
    ADDED,
    IGNORED,
    NEAR,
    ROLES,
    Fit,
    Ladder,
    Rule,
    weighted_bids,
)
from qboost_jax.logs import schema
from qboost_jax.logs.log import Log

_TRIAL_REQUESTS, _TRIAL_ENTRIES = 2500, 60_000  # Rules are fitted on this much of the sample.
_KEPT = 8  # Are then judged on all of it.
_SQUASHES, _MOST_SQUASH = np.linspace(0, 2, 9), 3.0
_QUALITY_SHARES = np.linspace(-2.5, 1.5, 9)  # log10 of added quality over the weighted bid
_NUMBERS = ("squash", "xi", "floor", "price_increment")
_PROMISING = 0.8  # Of the winners. A ranking with fewer is not refined by its prices.
_STEEPEST = 0.02  # A slot's weight over the one above it. Ever steeper VCG tends to GSP.


class Finding(NamedTuple):
    """What the replay of a log found.

    Attributes:
      fits: the best first. Of equals, the one nearest to the flags that were given.
      alike: other rules that fit as well as the best.
      ranges: for its numbers that the log does not pin down, the values that fit as well.
      logged_exposure: the share of each slot's sales that was seen, by their prices, if logged.
    """

    requests: int
    sales: int
    fits: list[Fit]
    alike: list[Rule]
    ranges: dict[str, tuple[float, float]]
    logged_exposure: list[float]


def _as_good(fit: Fit, other: Fit) -> bool:
    return fit.error <= 1.02 * other.error + 2e-6


def _first_of_best(fits: Iterable[Fit]) -> Fit:
    fits = list(fits)
    best = min(fits, key=lambda fit: fit.error)
    return next(fit for fit in fits if _as_good(fit, best))


def _lowest(function: Callable[..., float], start: Iterable[float], reach: float) -> np.ndarray:
    point = np.array(start)
    simplex = point + reach * np.eye(len(point) + 1, len(point), -1)
    options = {"initial_simplex": simplex, "xatol": 1e-5, "maxfev": 45 * len(point)}
    return optimize.minimize(function, point, method="Nelder-Mead", options=options).x


def _increment(ladder: Ladder, pricing: str) -> float:
    """What winners paid over the least bid, where neither a floor nor their own bid set it."""
    costs, place = ladder.costs, np.arange(ladder.costs.shape[1])
    over = costs - ladder.least_bids(ladder.rivals)
    telling = ladder.same & (costs > 1.0001 * ladder.floors) & (costs < 0.9999 * ladder.bids)
    telling &= ~np.isnan(over) & ((place == ladder.sold - 1) | (pricing == "gsp"))
    return max(float(np.median(over[telling])), 0) if telling.any() else 0


def _vcg_weights(ladder: Ladder, rule: Rule) -> tuple[float, ...] | None:
    """Solves for the steps between the weights, by which a price averages its thresholds."""
    costs, slots = ladder.costs, rule.auction.slots
    telling = ladder.same & (costs < 0.9999 * ladder.bids)
    if not telling.any() or not (size := np.linalg.norm(costs[telling])):
        return None
    slot = np.nonzero(telling)[1]
    held = (ladder.thresholds(ladder.rivals_for(k), rule.price_increment) for k in range(slots))
    gaps = np.stack([(slot <= k) * (x - costs)[telling] for k, x in enumerate(held)], axis=1)
    adds_to_one = np.vstack([gaps / size, np.ones(slots)]), np.append(np.zeros(len(gaps)), 1)
    weights = optimize.nnls(*adds_to_one, maxiter=50 * slots)[0][::-1].cumsum()[::-1]
    if not (weights[1:] > _STEEPEST * weights[:-1]).all():
        return None
    return tuple(float(f"{weight / weights[0]:.4g}") for weight in weights)


@dataclasses.dataclass
class _Search:
    log: Evidence
    given: Rule
    floors: list[float]  # to try
    lists_free_wins: bool

    def ladder(self, rule: Rule) -> Ladder:
        return Ladder(self.log, rule, self.lists_free_wins)

    def fit(self, rule: Rule) -> Fit:
        return self.ladder(rule).fit(rule)

    def format(self, pricing: str, slots: int) -> Auction:
        """With the weights that were given, as far as they go."""
        known = self.given.auction.weights[:slots]
        usual = usual_weights(slots)
        rest = (known[-1] * (weight / usual[len(known) - 1]) for weight in usual[len(known) :])
        return Auction(pricing, usual if known == usual[: len(known)] else (*known, *rest))

    def _prices(self, ladder: Ladder, rule: Rule) -> Iterator[Rule]:
        pricing, increments = rule.auction.pricing, [0.0]
        if pricing != "first_price":
            increments = [self.given.price_increment, 0.0, _increment(ladder, pricing)]
        for increment in dict.fromkeys(increments):
            yield (rule := rule._replace(price_increment=increment))
            if pricing == "vcg" and (weights := _vcg_weights(ladder, rule)):
                yield rule._replace(auction=Auction(pricing, weights))

    def priced(self, ranking: Rule, pricings: Iterable[str] = PRICINGS) -> list[Fit]:
        """Each pricing with its best floor and increment."""
        slots = ranking.auction.slots
        ladders = {floor: self.ladder(ranking._replace(floor=floor)) for floor in self.floors}
        return [
            _first_of_best(
                ladder.fit(rule)
                for floor, ladder in ladders.items()
                for rule in self._prices(ladder, ranking._replace(auction=auction, floor=floor))
            )
            for auction in (self.format(pricing, slots) for pricing in pricings)
            if (auction.pricing, slots) != ("vcg", 1)  # That is the second price too.
        ]

    def ranked(self, start: Rule) -> Rule:
        """With the squash and the weight of added quality that fit best."""
        axes = {"squash": _SQUASHES} if self.log.rules.p_clicks is not None else {}
        axes |= {"xi": _QUALITY_SHARES} if start.quality == ADDED else {}

        def at(point: Iterable[float]) -> Rule:
            numbers = dict(zip(axes, map(float, point), strict=True))
            rule = start._replace(squash=min(abs(numbers.get("squash", 1)), _MOST_SQUASH))
            if self.log.quality is None or "xi" not in numbers:
                return rule
            # As a share of the bids, so that the two numbers do not pull on each other.
            bids = np.nansum(np.multiply(*weighted_bids(self.log, rule)))
            xi = 10 ** min(numbers["xi"], 6) * bids / (np.nansum(self.log.quality) or 1)
            return rule._replace(xi=min(float(xi), 1e6))

        def misordered(point: Iterable[float]) -> float:
            return min(
                self.ladder(at(point)._replace(floor=x)).misordered for x in self.floors[-2:]
            )

        if not axes or (known := min(x.error for x in self.priced(start))) < 1e-5:
            return start
        # The order of the winners leads near the answer cheaply, and their prices pin it down.
        point = _lowest(misordered, min(itertools.product(*axes.values()), key=misordered), 0.25)
        best, *_ = fits = sorted(self.priced(at(point)), key=lambda fit: fit.error)
        pricings = [x.rule.auction.pricing for x in fits if x.error <= 3 * best.error + 0.02]

        def error(point: Iterable[float]) -> float:
            return min(fit.error for fit in self.priced(at(point), pricings))

        if best.winners > _PROMISING and best.error > 1e-6:
            point = _lowest(error, point, 0.02 + 1 / len(self.log.won) ** 0.5)
        return at(point) if error(point) < known else start

    def plainest(self, fit: Fit) -> Fit:
        """With each number as it was given, or else in the fewest digits that fit as well."""
        for name in _NUMBERS:
            if (value := getattr(fit.rule, name)) in (Rule._field_defaults[name], 0):
                continue
            units = [10.0 ** (math.floor(math.log10(value)) - k) for k in range(6)]
            short = [float(f"{f(value / x) * x:.7g}") for x in units for f in (round, math.floor)]
            values = dict.fromkeys((getattr(self.given, name), Rule._field_defaults[name], *short))
            tried = (self.fit(fit.rule.where(name, x)) for x in values)
            fit = next((other for other in tried if _as_good(other, fit)), fit)
        return fit._replace(rule=fit.rule._replace(quality=IGNORED)) if _adds_nothing(fit) else fit

    def departures(self, rule: Rule) -> int:
        """From the flags that were given."""
        given = self.given._replace(xi=rule.xi and self.given.xi)
        parts = ((x.auction.pricing, x.auction.weights, *x[1:]) for x in (rule, given))
        return sum(ours != theirs for ours, theirs in zip(*parts, strict=True))

    def candidates(self, slot_counts: list[int]) -> list[Fit]:
        """The rankings are fitted with the first of `slot_counts`."""
        has_quality = self.log.quality is not None and np.nan_to_num(self.log.quality).any()
        fits = []
        for role in ROLES if has_quality else (IGNORED,):
            start = self.given._replace(quality=role, xi=(self.given.xi or 1) * (role == ADDED))
            ranking = self.ranked(start._replace(auction=self.format("gsp", slot_counts[0])))
            for slots in slot_counts:
                fits += self.priced(ranking._replace(auction=self.format("gsp", slots)))
        return fits

    def span(self, best: Fit, name: str, top: float) -> tuple[float, float]:
        """Of the values from 0 to `top` around the best, those that fit as well."""

        def edge(inside: float, outside: float) -> float:
            for step in range(11):
                middle = (inside + outside) / 2 if step else outside
                if _as_good(self.fit(best.rule.where(name, middle)), best):
                    inside = middle
                else:
                    outside = middle
            return inside

        value = getattr(best.rule, name)
        return edge(value, 0), edge(value, top)


def _adds_nothing(fit: Fit) -> bool:
    return fit.rule.quality == ADDED and not fit.rule.xi


def _ranges(trial: _Search, whole: _Search, best: Fit) -> dict[str, tuple[float, float]]:
    rule, bids = best.rule, weighted_bids(whole.log, best.rule)[0][whole.log.won]
    money = 0.02 * np.nanmedian(bids), float(np.nanmax(bids))
    asked = {}  # The width that is worth a word, and the highest value to try.
    if whole.log.rules.floors is None or rule.floor:
        asked["floor"] = money
    if rule.auction.pricing != "first_price" and best.price_error is not None:
        asked["price_increment"] = money
    if whole.log.rules.p_clicks is not None:
        asked["squash"] = 0.05, _MOST_SQUASH
    if rule.quality == ADDED:
        asked["xi"] = 0.1 * rule.xi, 10 * rule.xi
    found: dict[str, tuple[float, float]] = {}
    for name, (notable, top) in asked.items():
        low, high = trial.span(trial.fit(rule), name, top)
        if high - low > notable and trial.log.won.size < whole.log.won.size:
            low, high = whole.span(best, name, high)
        found |= {name: (low, high)} if high - low > notable else {}
    return found


def find_rule(log: Log, given: Rule) -> Finding | None:
    """Tries each pricing with up to three slots, with as many as the log fills, and as `given`.

    A log's own quality is tried in each of its roles. Gives None without bids or winners.
    """
    if (evidence := evidence_in(log)) is None:
        return None
    filled = min(int(evidence.won.sum(axis=1).max()), MAX_SLOTS)
    counts = [filled, given.auction.slots, 1, 2, 3, min(filled + 1, MAX_SLOTS)]
    if most := log.outline.most_slots:
        counts = [most]
    # No winner pays under the floor. The second guess allows for a few odd rows.
    paid = np.where(np.isnan(evidence.costs), evidence.bids, evidence.costs)[evidence.won]
    lowest = np.quantile(np.nan_to_num(paid), [0, 0.01], method="lower").tolist()
    floors = list(dict.fromkeys((given.floor, 0.0, *lowest)))
    whole = _Search(evidence, given, floors, schema.WON in log.columns)
    trial = dataclasses.replace(whole, log=evidence.thinned(_TRIAL_REQUESTS, _TRIAL_ENTRIES))

    def in_order(fits: Iterable[Fit]) -> list[Fit]:
        rest = sorted(fits, key=lambda fit: (whole.departures(fit.rule), fit.rule.auction.slots))
        best = _first_of_best(rest)
        return [best, *sorted((x for x in rest if x is not best), key=lambda fit: fit.error)]

    leading = in_order(trial.candidates(list(dict.fromkeys(counts))))[: 2 * _KEPT]
    rules = list(dict.fromkeys(trial.plainest(fit).rule for fit in leading))[:_KEPT]
    best, *others = fits = in_order(map(whole.fit, rules))
    alike = [fit.rule for fit in others if _as_good(fit, best)]
    ranges = _ranges(trial, whole, best) if best.is_within(NEAR) else {}
    sizes = len(evidence.won), int(evidence.won.sum())
    return Finding(*sizes, fits, alike, ranges, whole.ladder(best.rule).rates(best.rule))
