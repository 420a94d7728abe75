"""The optimum of a market with very many advertisers, between two certified bounds.

Each pass shares every impression by a soft-max of `μ v + q`. That is a feasible allocation, so it
gives a lower bound, and the same pass evaluates the dual of `optimum.py` at μ for an upper one.
Each advertiser's μ then takes a Newton step of its own, and the temperature falls with the gap.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.allocation import Optimum, Slab
from qboost_jax.auction.candidates import look_up
from qboost_jax.auction.clearing import by_place, rank
from qboost_jax.auction.formats import Auction
from qboost_jax.support import pytrees
from qboost_jax.support.tuning import SMALL_STEPS, tuned_jit

TOLERANCE = 1.5e-3
_ROUNDING = 2e-5  # Bounds widen by this share, to cover each slab's float32 sums.
_MAX_PASSES = 400
#: Relative to an impression's highest `v + q`.
_FIRST_TAU, _NEAR_TAU, _SHARPEST = 0.15, 0.025, 1e-3
_COOLING = 0.85
_DAMPING, _MOMENTUM, _REACH = 0.8, 0.65, 2.0  # A step moves μ by at most `_REACH × τ`.
_SHARES = (0.2, 0.5, 1.0)
_TINY = 1e-30


def feasible_exposure(logits: jax.Array, auction: Auction) -> jax.Array:
    """A soft allocation that some lottery over slots reaches, `[rows, impressions]`.

    Exposure is `Σ_k (w_k − w_{k+1}) y_k`, where `y_k` is the chance of a place among the first `k`.
    Any `y_k ≤ 1` that sums to at most `k` will do: here, `exp(logits)` scaled up and capped at 1.
    """
    if auction.slots == 1:
        weights = jnp.exp(logits - logits.max(axis=0))
        return weights * (auction.exposure[0] / weights.sum(axis=0))
    holders, _ = rank(logits, auction.slots)
    row, capped = jnp.arange(len(logits))[:, None], jnp.arange(auction.slots)[:, None]
    logs = jnp.asarray([-np.inf, *np.log(np.arange(1, auction.slots + 1))])

    def without_holder(rest: jax.Array, slot: int) -> tuple[jax.Array, jax.Array]:
        return jnp.where(row == holders[slot], -jnp.inf, rest), jax.nn.logsumexp(rest, axis=0)

    def add_slot(exposure: jax.Array, slot: int) -> tuple[jax.Array, None]:
        k = slot + 1
        scale = jnp.where(capped < k, logs[k - capped] - tails, -jnp.inf).max(axis=0)
        chances = jnp.exp(jnp.minimum(logits + scale, 0))
        added = auction.steps[slot] * chances / jnp.maximum(chances.sum(axis=0) / k, 1)
        return exposure + added, None

    _, tails = by_place(without_holder, logits, auction.slots)
    return by_place(add_slot, jnp.zeros_like(logits), auction.slots)[0]


@tuned_jit(SMALL_STEPS, static_argnames="auction")
def _share_out(
    slab: Slab, multipliers: jax.Array, tau: jax.Array, auction: Auction
) -> tuple[jax.Array, jax.Array]:
    """Each advertiser's value won and its slope in μ; each chunk's best worth and quality won.

    The first two are the parts of a complex number, so that one scatter adds both.
    """

    def one_chunk(sums: jax.Array, chunk: Slab) -> tuple[jax.Array, jax.Array]:
        assert chunk.advertisers is not None
        worth = look_up(multipliers, chunk.advertisers) * chunk.values + chunk.quality
        (_, best), own = rank(worth, auction.slots), auction.selling(chunk.slots)
        sharpness = 1 / (tau * (chunk.values + chunk.quality).max(axis=0) + _TINY)
        exposure = feasible_exposure(jnp.maximum((worth - best[0]) * sharpness, -1e4), own)
        won = exposure * chunk.values
        slope = won * (1 - exposure) * jnp.minimum(chunk.values * sharpness, 1e6)
        sums = sums.at[chunk.advertisers].add(
            jax.lax.complex(won, slope), mode="promise_in_bounds", wrap_negative_indices=False
        )
        totals = (own.exposure * jnp.maximum(best, 0)).sum(), (exposure * chunk.quality).sum()
        return sums, jnp.stack(totals)

    def unless_empty(sums: jax.Array, chunk: Slab) -> tuple[jax.Array, jax.Array]:
        used = (chunk.values + chunk.quality).max() > 0
        skipped = sums, jnp.zeros(2, jnp.float32)
        return pytrees.when(used, lambda carry: one_chunk(carry[0], chunk), skipped)

    return jax.lax.scan(unless_empty, jnp.zeros(len(multipliers), jnp.complex64), slab)


class _Allocation(NamedTuple):
    value: np.ndarray  # [advertisers] won
    quality: float

    def welfare(self, budgets: np.ndarray) -> float:
        return float(np.minimum(self.value, budgets).sum() + self.quality)

    def towards(self, other: "_Allocation", share: float) -> "_Allocation":
        value = self.value + share * (other.value - self.value)
        return _Allocation(value, self.quality + share * (other.quality - self.quality))


def _one_pass(
    slabs: Sequence[Slab], multipliers: np.ndarray, tau: float, auction: Auction
) -> tuple[_Allocation, np.ndarray, float]:
    """The soft allocation, the slopes of its values in μ, and the worth of the hard one."""
    on_device = jax.device_put(multipliers.astype(np.float32))

    def every_other(first: int) -> tuple[np.ndarray, np.ndarray]:
        sums, totals = np.zeros(len(multipliers), complex), np.zeros(2)
        for index in range(first, len(slabs), 2):
            own, by_chunk = _share_out(slabs[index], on_device, np.float32(tau), auction)
            sums += np.asarray(own)
            totals += np.asarray(by_chunk).sum(axis=0, dtype=np.float64)
        return sums, totals

    with ThreadPoolExecutor(2) as pool:
        sums, (best, quality) = map(np.add, *pool.map(every_other, (0, 1)))
    return _Allocation(sums.real, quality), sums.imag, float(best)


def solve_smoothed(
    slabs: Sequence[Slab], budgets: np.ndarray, auction: Auction, near: np.ndarray | None = None
) -> Optimum:
    """Narrows the bounds to `TOLERANCE`, given finite `budgets`. They hold if it stops short."""
    mu = (budgets > 0) * 1.0
    if near is None or np.array_equal(near, mu):
        sharp, _, best = _one_pass(slabs, mu, _SHARPEST, auction)
        if (welfare := sharp.welfare(budgets)) >= (1 - _ROUNDING) * best:  # No budget binds.
            return Optimum(min(welfare, best) * (1 - _ROUNDING), best * (1 + _ROUNDING), mu)
    mu, tau = (mu, _FIRST_TAU) if near is None else (near, _NEAR_TAU)
    velocity = last_miss = np.zeros_like(mu)
    found, mixture = Optimum(0.0, np.inf, mu), _Allocation(np.zeros_like(mu), 0.0)
    for _ in range(_MAX_PASSES):
        soft, slope, best = _one_pass(slabs, mu, tau, auction)
        dual = float(best + ((1 - mu) * budgets).sum())
        if dual * (1 + _ROUNDING) < found.upper:
            found = found._replace(upper=dual * (1 + _ROUNDING), multipliers=mu)
        # Passes overshoot in turn, so a mixture with the earlier ones keeps the budgets better.
        mixtures = [mixture.towards(soft, share) for share in _SHARES]
        mixture = max(mixtures, key=lambda allocation: allocation.welfare(budgets))
        found = found._replace(lower=max(found.lower, mixture.welfare(budgets) * (1 - _ROUNDING)))
        if found.upper - found.lower <= TOLERANCE * found.upper:
            break

        lost_to_softness = best - (mu * soft.value).sum() - soft.quality
        if lost_to_softness > (dual - soft.welfare(budgets)) / 3:
            tau *= _COOLING
        miss = np.log((budgets + _TINY) / (soft.value + _TINY))
        step = _DAMPING * miss * (soft.value + _TINY) / (np.maximum(slope, 0) + _TINY)
        velocity = np.clip(step, -_REACH * tau, _REACH * tau) + _MOMENTUM * velocity * (
            miss * last_miss >= 0
        )
        moved = np.clip(mu + velocity, 0, 1).astype(np.float32).astype(np.float64)
        mu, velocity, last_miss = moved, moved - mu, miss
    return found
