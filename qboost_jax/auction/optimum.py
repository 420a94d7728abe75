"""The best liquid welfare in hindsight, between two certified bounds.

The linear programme's dual has one multiplier μ ∈ [0, 1] per advertiser:

    upper(μ) = Σ_j max_i (μ_i v_ij + q_ij) + Σ_i (1 − μ_i) B_i.

Evaluating it allocates every impression by `μ v + q`, and any mixture of such allocations is
feasible. So L-BFGS-B lowers the upper bound, a small LP finds the best mixture of the allocations
met on the way, and that LP's duals propose the next μ until the bounds meet (column generation).
That needs about one allocation per advertiser, so `smoothed.py` takes the markets with many.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from qboost_jax.auction.allocation import Optimum as Optimum
from qboost_jax.auction.allocation import Slab, allocate, value_on_offer
from qboost_jax.auction.formats import SECOND_PRICE, Auction
from qboost_jax.auction.smoothed import solve_smoothed
from qboost_jax.errors import InputError
from qboost_jax.support.precision import broadcasting

_ROUNDING = 1e-6  # Bounds widen by this share, to cover float32 products and short sums.
_CHUNK = 256
_WARM_START_ENTRIES = 4_000_000  # Larger markets are first solved on a sixteenth of each chunk.
_MAX_ROUNDS = 400
_FEW_ADVERTISERS = 64


class _Search:
    """The allocations met so far, and the lowest upper bound among them."""

    def __init__(self, slabs: Sequence[Slab], budgets: np.ndarray, auction: Auction) -> None:
        self.slabs, self.budgets, self.auction = slabs, budgets, auction
        self.values: list[np.ndarray] = []
        self.qualities: list[float] = []
        self.upper = np.inf
        self.multipliers = np.ones_like(budgets)

    def visit(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        """The dual function and a subgradient."""
        mu = np.clip(multipliers, 0, 1).astype(np.float32)
        parts = [allocate(slab, mu, self.auction) for slab in self.slabs]
        value, quality = np.concatenate(parts).sum(axis=0, dtype=np.float64).T
        self.values.append(value)
        self.qualities.append(quality.sum())
        exact = mu.astype(np.float64)
        dual = exact @ value + quality.sum() + (1 - exact) @ self.budgets
        if dual < self.upper:
            self.upper, self.multipliers = dual, exact
        return dual, value - self.budgets

    def descend(self, start: np.ndarray, evaluations: int) -> None:
        """Runs L-BFGS-B in coordinates where every advertiser has about the same curvature."""
        total, _ = self.visit(start)
        if total <= 0:
            return
        size = np.minimum(self.budgets, total) + 0.01 * total / len(self.budgets)
        stretch = np.sqrt(8 * size / total)

        def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            dual, slope = self.visit(point / stretch)
            return dual / total, slope / (total * stretch)

        optimize.minimize(
            scaled,
            start * stretch,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, stretch),
            options={"maxfun": evaluations, "maxcor": 30, "ftol": 1e-7, "gtol": 1e-7},
        )

    def best_mixture(self, radius: float) -> tuple[float, np.ndarray]:
        """Minimises the cutting-plane model of the dual within `radius` of the best μ.

        Returns the welfare of the mixture that the LP's duals describe, and the minimiser.
        """
        if self.upper <= 0:
            return 0.0, self.multipliers
        values, qualities = np.array(self.values), np.array(self.qualities)
        box = np.clip(self.multipliers[:, None] + [-radius, radius], 0, 1)
        solved = optimize.linprog(
            np.append(-self.budgets / self.upper, 1),
            A_ub=np.column_stack([values / self.upper, -np.ones(len(values))]),
            b_ub=-qualities / self.upper,
            bounds=[*box, (None, None)],
        )
        if not solved.success:
            return 0.0, self.multipliers
        weights = np.maximum(-solved.ineqlin.marginals, 0)
        weights /= weights.sum()
        welfare = np.minimum(weights @ values, self.budgets).sum() + weights @ qualities
        return welfare, solved.x[:-1]


def solve(
    slabs: Sequence[Slab],
    budgets: ArrayLike,
    auction: Auction = SECOND_PRICE,
    tolerance: float = 3e-4,
    near: np.ndarray | None = None,
) -> Optimum:
    """Narrows the bounds to `tolerance`, relative. They stay valid if it stops short.

    `smoothed.py` has a tolerance of its own, and starts from the multipliers `near` if given.
    """
    offered = value_on_offer(slabs, np.size(budgets))
    # A budget above all the value on offer never binds; the cap keeps the dual finite.
    budgets = np.minimum(np.asarray(budgets, np.float64), 2 * offered)
    if slabs[0].advertisers is not None and len(budgets) > _FEW_ADVERTISERS:
        return solve_smoothed(slabs, budgets, auction, near)
    search = _Search(slabs, budgets, auction)
    _, excess = search.visit(np.ones_like(budgets))
    lower = search.upper - np.maximum(excess, 0).sum()

    if search.upper - lower > tolerance * search.upper:
        if sum(slab.values.size for slab in slabs) > _WARM_START_ENTRIES:
            search.descend(_solve_sample(slabs, budgets, np.sum(offered), auction), 8)
        else:
            search.descend(search.multipliers, 30)
        lower = max(lower, search.best_mixture(1.0)[0])

    radius = 0.01
    for _ in range(_MAX_ROUNDS):
        if search.upper - lower <= tolerance * search.upper:
            break
        before = search.upper
        welfare, proposal = search.best_mixture(radius)
        lower = max(lower, welfare)
        improved = search.visit(proposal)[0] < before
        radius = float(np.clip(radius * (1.5 if improved else 0.8), 1e-3, 0.5))
    return widened(lower, search.upper, search.multipliers)


def widened(lower: float, upper: float, multipliers: np.ndarray) -> Optimum:
    """Bounds that also cover their rounding."""
    return Optimum(float(lower * (1 - _ROUNDING)), float(upper * (1 + _ROUNDING)), multipliers)


def _solve_sample(
    slabs: Sequence[Slab], budgets: np.ndarray, offered: float, auction: Auction
) -> np.ndarray:
    sample = [jax.tree.map(lambda x: x[..., : max(x.shape[-1] // 16, 1)], slab) for slab in slabs]
    share = sum(float(slab.values.sum()) for slab in sample) / offered
    search = _Search(sample, budgets * share, auction)
    search.descend(search.multipliers, 30)
    return search.multipliers


@broadcasting
def optimal_welfare(
    values: ArrayLike, quality: ArrayLike, budgets: ArrayLike, auction: Auction = SECOND_PRICE
) -> Optimum:
    """Bounds the best liquid welfare of `[m, n]` values and qualities, to about 0.03%.

    Impressions may be split, so `lower` is reached by a fractional allocation. Budgets may be
    infinite. This runs on the host: it does not work under `jit`.
    """
    v, q = np.asarray(values, np.float32), np.asarray(quality, np.float32)
    limits = np.asarray(budgets, np.float64)
    if v.ndim != 2 or q.shape != v.shape or limits.shape != v.shape[1:] or not limits.size:
        raise InputError(
            "values and quality must be [impressions, advertisers] and budgets [advertisers], "
            f"got {v.shape}, {q.shape} and {limits.shape}"
        )
    if not (np.isfinite(v).all() and np.isfinite(q).all() and (v >= 0).all()):
        raise InputError("values must be finite and not negative, and quality finite")
    if not (limits >= 0).all():
        raise InputError("budgets must not be negative or NaN")

    def chunked(array: np.ndarray) -> jax.Array:
        padded = np.pad(array, ((0, _CHUNK - len(array) % _CHUNK), (0, 0)))
        return jnp.asarray(padded.reshape(-1, _CHUNK, len(limits)).transpose(0, 2, 1))

    return solve([Slab(chunked(v), chunked(q))], limits, auction)
