"""The smallest instances that meet the paper's assumptions and break its statements.

The instances' boosts are competitive at `c = 2`, the paper's own for η = 0.75 and γ ≥ 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from qboost_jax.auction.guarantees import competitive_c
from qboost_jax.theory.check import Instance
from qboost_jax.theory.game import Game

PAPER_ETA = 0.75
_ROOM = 3.0  # For boosts, above the least that `c` allows.
_TRAP = [[12.5, 10, 0], [12.5, 10, 0], [0, 12.5, 10]]


def _one_impression(
    values: list, bids: list, boosts: list, budgets: list | None = None
) -> Instance:
    v, b, z = (jnp.array([row], float) for row in (values, bids, boosts))
    return Instance(v, jnp.zeros_like(v), b, z, jnp.array(budgets or [jnp.inf] * len(values)))


def spent_budget() -> Instance:
    """Against Theorem 1: a budget of 0.01 wins for free, where a rival would add 0.4."""
    return _one_impression([1, 0.4], [1, 0.4], [1.2, 0], [0.01, jnp.inf])


def no_boost_needed() -> Instance:
    """Truthful bids are fully efficient with no boost. A worst-case guarantee allows for that."""
    return _one_impression([1, 2], [1, 2], [0, 0])


def split_impression() -> Instance:
    """Against the budget-aware bound without its imbalance term, for `μ = (0.4, 1)` and `c = 1`.

    Those are the hindsight multipliers, and they tie the two advertisers. The bids break the tie.
    """
    return _one_impression([1, 0.4], [0.01, 0], [0.4, 0.4], [0.01, jnp.inf])


def near_tie(margin: float = 1e-4) -> Instance:
    """Against Theorem 2: the gap is about +0.5, or −0.5 for a negative margin, if `margin ≪ τ`."""
    return _one_impression([1, 2], [4, 2 + margin], [0, 2])


def steep_softmax(tau: float = 0.01) -> Instance:
    """Against `L = 1/τ`: scores 1.3 τ apart, where the curvature is `0.19 / τ²`."""
    return _one_impression([1, 2], [4 + 1.3 * tau, 2], [0, 2])


def _c_at(eta: float) -> float:
    """Proposition 1's, for γ ≥ 1; a plain number even while a checker is being traced."""
    with jax.ensure_compile_time_eval():
        return float(competitive_c(eta, 1.0))


def _game(values: list, bids: ArrayLike, start: list, tau: float | None, eta: float | None) -> Game:
    """With `eta`, the same game at that target's `c`; otherwise at `c = 0`.

    The boosts' least slope is taken off the bids, which then all rise until γ = 1. So every gap
    between two scores, and with it OGD's whole path, is as at `c = 0`.
    """
    v, b, first = (np.asarray(x, float) for x in (values, bids, start))
    c = 0.0 if eta is None else _c_at(eta)
    slope = c * (v - v.min())
    if eta is not None:
        b = b - slope + (v + slope - b).max()
    as_array, cap = functools.partial(jnp.asarray, dtype=float), _ROOM + float(slope.max())
    return Game(as_array(v), as_array(0 * v), as_array(b), c, cap, as_array(first + slope), tau)


def _cycled(rows: list, horizon: int, block: int = 1) -> np.ndarray:
    return np.resize(np.repeat(rows, block, axis=0), (horizon, len(rows[0])))


def plateau(horizon: int, eta: float | None = None) -> Game:
    """The worse advertiser's score leads by 2, every round, and the boosts could add 3.

    The gradient is of order `exp(−2/τ)`, so with `τ = T^(-1/3)` OGD never moves. At a constant τ
    it does get out, so this counts against Corollary 1 alone.
    """
    return _game([1, 2], _cycled([[3, 1]], horizon), [0, 0], None, eta)


def local_minimum(horizon: int, eta: float | None = None) -> Game:
    """A trap at the constant `τ = 0.1`, for the middle one of three advertisers.

    Raising its boost by 0.5 costs 1 in a third of the rounds; by 2.5, it gains 1 in the rest.
    """
    return _game([1, 2, 3], _cycled(_TRAP, horizon), [0, 0, 3], 0.1, eta)


def drifting_trap(horizon: int, eta: float | None = PAPER_ETA) -> Game:
    """`local_minimum`, with each row of bids held for √T rounds.

    The best boosts then move only `O(√T)` in all, while regret still grows as T.
    """
    bids = _cycled(_TRAP, horizon, max(round(horizon**0.5), 1))
    return _game([1, 2, 3], bids, [0, 0, 3], 0.1, eta)


def tie_at_the_cap(horizon: int, eta: float | None = None, tau: float | None = None) -> Game:
    """The best boost is the cap, where the scores tie, so the gradient stays at `1 / (4τ)`."""
    return _game([1, 2], _cycled([[4, 1]], horizon), [0, 3], tau, eta)


def seesaw(horizon: int, eta: float | None = PAPER_ETA) -> Game:
    """The middle advertiser ties with the worst and with the best in turn, at `τ = 0.5`.

    Its boost is pulled both ways for ever, well inside the feasible set.
    """
    return _game([1, 2, 3], _cycled([[11.5, 10, 0], [0, 11.5, 10]], horizon), [0, 1.5, 3], 0.5, eta)


def spent_all_day(horizon: int) -> Game:
    """`spent_budget` in every round: truthful bids, and a budget of 0.01 a round."""
    values, c = jnp.array([1, 0.4]), _c_at(PAPER_ETA)
    bids, budgets = jnp.tile(values, (horizon, 1)), jnp.array([0.01 * horizon, jnp.inf])
    return Game(values, jnp.zeros(2), bids, c, _ROOM, jnp.zeros(2), None, budgets)
