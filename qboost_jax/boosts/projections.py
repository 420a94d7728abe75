"""Two ways to make raw boosts c-competitive.

With `r = v + q`, boosts are c-competitive when `z_i − z_k ≥ c (r_i − r_k)` for `r_i > r_k`, equal
`r` counting in index order. That is: the residual `z − c r` never falls as `r` rises. The paper
also fixes the boost of the lowest `r` at 0.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import advertiser_major, rank

#: Up to this many advertisers, comparing all pairs is faster than sorting on a CPU.
PAIRWISE_LIMIT = 1024
_UNROLL = 8


def _ordinals(worth: jax.Array) -> jax.Array:
    """Integers in the order of `worth`, so that `<` and `≤` differ by subtracting 1."""
    worth = worth.astype(jnp.result_type(worth, float))
    kind = jnp.dtype(f"int{8 * worth.dtype.itemsize}")
    size = jax.lax.bitcast_convert_type(jnp.abs(worth), kind)
    return jnp.where(worth < 0, -size, size)


def _ranked_below(ordinals: jax.Array, k: jax.Array) -> jax.Array:
    """Whether advertiser `k` comes no later than each advertiser, in ascending order."""
    loses_ties = (k > jnp.arange(len(ordinals)))[:, None]
    return ordinals[k] <= ordinals - loses_ties.astype(ordinals.dtype)


@jax.custom_jvp
def running_max_pairwise(residual: jax.Array, worth: jax.Array) -> jax.Array:
    """Each advertiser's largest residual among those ranked no higher, without sorting."""
    ordinals = _ordinals(worth)

    def lift(k: jax.Array, best: jax.Array) -> jax.Array:
        offered = jnp.where(_ranked_below(ordinals, k), residual[k], -jnp.inf)
        return jnp.where(offered > best, offered, best)

    return jax.lax.fori_loop(0, len(worth), lift, residual, unroll=_UNROLL)


@running_max_pairwise.defjvp
def _running_max_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Each output copies one residual, so its tangent copies that residual's tangent."""
    residual, worth = primals
    best, ordinals = running_max_pairwise(residual, worth), _ordinals(worth)

    def find(k: jax.Array, source: jax.Array) -> jax.Array:
        supplies = _ranked_below(ordinals, k) & (residual[k] == best)
        return jnp.where(supplies, k.astype(jnp.int32), source)

    own = jax.lax.broadcasted_iota(jnp.int32, worth.shape, 0)
    source = jax.lax.fori_loop(0, len(worth), find, own, unroll=_UNROLL)
    source = jnp.where(residual < best, source, own)
    return best, jnp.take_along_axis(tangents[0], source, axis=0, mode="promise_in_bounds")


def running_max_sorted(residual: jax.Array, worth: jax.Array) -> jax.Array:
    """The same by sorting, for markets too wide for all pairs."""
    order = jnp.argsort(worth, axis=0, stable=True)
    ranked = jnp.take_along_axis(residual, order, axis=0)
    fixed = jax.lax.stop_gradient(ranked)
    place = jnp.arange(len(worth))[:, None]
    source = jax.lax.cummax(jnp.where(fixed == jax.lax.cummax(fixed), place, 0))
    lifted = jnp.take_along_axis(ranked, source, axis=0)
    return jnp.put_along_axis(residual, order, lifted, axis=0, inplace=False)


def c_layer(
    residual: jax.Array, worth: jax.Array, c: ArrayLike, present: jax.Array | None = None
) -> jax.Array:
    """Algorithm 2 for the raw boosts `c × worth + residual`, all `[advertisers, impressions]`.

    Taking the residual saves adding `c × worth` and subtracting it again, whose rounding would
    decide where a nearly flat network's gradient goes. Absent advertisers change nothing.
    """
    ranking = jax.lax.stop_gradient(worth)
    if present is not None:
        ranking = jnp.where(present, ranking, jnp.inf)
    lowest, _ = rank(-ranking, 1)
    is_lowest = jnp.arange(len(worth))[:, None] == lowest
    running_max = running_max_pairwise if len(worth) <= PAIRWISE_LIMIT else running_max_sorted
    slope = c * worth
    boosts = slope + running_max(jnp.where(is_lowest, -slope, residual), ranking)
    return jnp.where(is_lowest | (boosts < 0), 0, boosts)


def project_c_competitive(
    raw: ArrayLike, values: ArrayLike, quality: ArrayLike, c: ArrayLike
) -> jax.Array:
    """The paper's Algorithm 2 on `[m, n]` arrays, differentiable almost everywhere.

    The lowest `r = v + q` gets 0. Going up in `r`, each boost is raised, if need be, to the last
    one plus `c` times the step in `r`. Boosts are never lowered, so this is not the nearest
    feasible point: `project_euclidean` is.
    """
    z, v, q = advertiser_major(raw, values, quality)
    return c_layer(z - c * (v + q), v + q, c).T


def isotonic(sums: jax.Array, weights: jax.Array) -> jax.Array:
    """The non-decreasing vector nearest to `sums / weights`, in the weighted norm.

    It is `x_i = max_{a ≤ i} min_{b ≥ i} Σ sums[a..b] / Σ weights[a..b]`, which needs no loop.
    """
    index = jnp.arange(len(sums))
    spans = index[:, None] <= index[None, :]
    totals, masses = (jnp.cumsum(jnp.where(spans, x, 0), axis=1) for x in (sums, weights))
    means = jnp.where(spans, totals / jnp.where(spans, masses, 1), jnp.inf)
    return jnp.where(spans, jax.lax.cummin(means, axis=1, reverse=True), -jnp.inf).max(axis=0)


def project_euclidean(
    raw: ArrayLike, values: ArrayLike, quality: ArrayLike, c: ArrayLike, cap: ArrayLike = jnp.inf
) -> jax.Array:
    """Solves `min ‖z − raw‖²` over c-competitive `z` whose lowest-ranked entry is 0, per row.

    In ascending order of `r`, the residuals `z − c (r − r_min)` start at 0 and never fall, so
    they are an isotonic regression clipped at 0. A finite `cap` also keeps `z ≤ cap`, which makes
    the set compact; a cap under `c (r_max − r_min)` is raised to that. Memory is O(n²) per row.
    """
    z, v, q = advertiser_major(raw, values, quality)

    def one_impression(target: jax.Array, worth: jax.Array) -> jax.Array:
        if len(worth) == 1:
            return jnp.zeros_like(target)
        order = jnp.argsort(worth, stable=True)
        slope = c * (worth[order[1:]] - worth[order[0]])
        residual = isotonic(target[order[1:]] - slope, jnp.ones_like(slope))
        residual = jnp.clip(residual, 0, jnp.maximum(cap - slope[-1], 0))
        return jnp.zeros_like(target).at[order[1:]].set(slope + residual)

    rows = max(2**22 // len(z) ** 2, 1)
    return jax.lax.map(lambda row: one_impression(*row), (z.T, (v + q).T), batch_size=rows)
