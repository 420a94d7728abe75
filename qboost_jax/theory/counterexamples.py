"""The smallest instances that meet the paper's assumptions and break its statements."""

import jax.numpy as jnp

from qboost_jax.theory.check import Instance
from qboost_jax.theory.regret import Game


def _one_impression(
    values: list, bids: list, boosts: list, budgets: list | None = None
) -> Instance:
    v, b, z = (jnp.array([row], float) for row in (values, bids, boosts))
    return Instance(v, jnp.zeros_like(v), b, z, jnp.array(budgets or [jnp.inf] * len(values)))


def spent_budget() -> Instance:
    """Against Theorem 1 at `c = 1`: a budget of 0.01 wins for free, where a rival would add 0.4."""
    return _one_impression([1, 0.4], [1, 0.4], [1, 0.4], [0.01, jnp.inf])


def no_boost_needed() -> Instance:
    """Against Proposition 1's wording: truthful bids are fully efficient with no boost."""
    return _one_impression([1, 2], [1, 2], [0, 0])


def split_impression() -> Instance:
    """Against the budget-aware bound without its imbalance term, for `μ = (0.4, 1)` and `c = 1`.

    Those are the hindsight multipliers, and they tie the two advertisers. The bids break the tie.
    """
    return _one_impression([1, 0.4], [0.01, 0], [0.4, 0.4], [0.01, jnp.inf])


def near_tie(margin: float = 1e-4) -> Instance:
    """Against Theorem 2: the gap is about +0.5, or −0.5 for a negative margin, if `margin ≪ τ`."""
    return _one_impression([1, 2], [3, 1 + margin], [0, 2])


def steep_softmax(tau: float = 0.01) -> Instance:
    """Against `L = 1/τ`: scores 1.3 τ apart, where the curvature is `0.19 / τ²`."""
    return _one_impression([1, 2], [1.3 * tau, 0], [0, 0])


def _repeated(values: list, cycle: list, horizon: int, start: list, tau: float | None) -> Game:
    bids = jnp.resize(jnp.array(cycle, float), (horizon, len(values)))
    return Game(
        jnp.array(values, float),
        jnp.zeros(len(values)),
        bids,
        0.0,
        3.0,
        jnp.array(start, float),
        tau,
    )


def plateau(horizon: int) -> Game:
    """The worse advertiser outbids the better by 2, every round, and boosts start at 0.

    The gradient is of order `exp(−2/τ)`, so with `τ = T^(-1/3)` OGD never moves.
    """
    return _repeated([1, 2], [[3, 1]], horizon, [0, 0], None)


def local_minimum(horizon: int) -> Game:
    """A trap at the fixed `τ = 0.1`, for the middle one of three advertisers.

    Raising its boost past 0.5 costs 1 in a third of the rounds; past 2.5, it gains 1 in the rest.
    """
    return _repeated(
        [1, 2, 3], [[12.5, 10, 0], [12.5, 10, 0], [0, 12.5, 10]], horizon, [0, 0, 3], 0.1
    )


def tie_at_the_cap(horizon: int) -> Game:
    """The best boost is the cap, where the scores tie, so the gradient stays at `1 / (4τ)`."""
    return _repeated([1, 2], [[4, 1]], horizon, [0, 3], None)
