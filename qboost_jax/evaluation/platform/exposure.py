"""How much each slot of a platform counts. Only VCG's prices say anything about that."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from qboost_jax.auction.formats import usual_weights
from qboost_jax.evaluation.platform.rule_search import Finding
from qboost_jax.evaluation.platform.spend import places
from qboost_jax.logs.log import Log

_LEAST_WEIGHT = 0.001
_AS_USUAL = 0.03


class Exposure(NamedTuple):
    weights: tuple[float, ...]
    source: str  # `given`, `logged`, `prices`, `budgets`, or `unknown`


def _within_budgets(log: Log, slots: int) -> np.ndarray:
    """The weights with the most revenue at which no logged cost overspends a budget."""
    costs, budgets = [], []
    for name, day in log.days.items():
        sold, limits = log.sales[name](), day.advertisers.budgets
        where = sold.advertisers, np.minimum(places(sold), slots - 1)
        paid = sparse.csr_array((np.nan_to_num(sold.costs), where), (len(limits), slots))
        over = np.flatnonzero(paid.sum(axis=1) > 1.001 * limits)
        costs.append(paid[over].toarray())
        budgets.append(1.001 * limits[over])
    by_slot, never_rising = np.vstack(costs), np.diff(np.eye(slots), axis=0)
    solved = optimize.linprog(
        -by_slot.sum(axis=0) / (by_slot.sum() or 1) - 1e-3,
        np.vstack([by_slot, never_rising]),
        np.concatenate([*budgets, np.zeros(slots - 1)]),
        bounds=[(1, 1)] + [(0.01, 1)] * (slots - 1),
    )
    return np.floor(100 * solved.x + 1e-6) / 100 if solved.success else np.ones(slots)


def exposure_of(log: Log, found: Finding, is_given: bool) -> Exposure:
    """Where nothing says otherwise, every logged cost is taken to have been charged."""
    auction, rates = found.fits[0].rule.auction, found.logged_exposure
    if is_given:
        return Exposure(auction.weights, "given")
    if auction.pricing == "vcg":
        top = max(round(rates[0], 3), _LEAST_WEIGHT) if rates else 1
        return Exposure(tuple(top * weight for weight in auction.weights), "prices")
    if rates:
        falling = optimize.isotonic_regression(rates, increasing=False).x.round(3)
        weights = np.pad(falling.clip(_LEAST_WEIGHT, 1), (0, auction.slots - len(rates)), "edge")
        return Exposure(tuple(weights.tolist()), "logged")
    weights, usual = _within_budgets(log, auction.slots), usual_weights(auction.slots)
    if (weights == 1).all():
        return Exposure(tuple(weights.tolist()), "unknown")
    is_usual = np.abs(weights - usual).max() <= _AS_USUAL
    return Exposure(usual if is_usual else tuple(weights.tolist()), "budgets")
