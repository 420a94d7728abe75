"""Two ways to make raw boosts c-competitive.

With `r = v + q`, boosts are c-competitive when `z_i − z_k ≥ c (r_i − r_k)` for `r_i > r_k`, equal
`r` counting in index order. That is: the residual `z − c r` never falls as `r` rises. The paper
also fixes the boost of the lowest `r` at 0.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.clearing import advertiser_major, rank
from qboost_jax.support.precision import broadcasting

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


@broadcasting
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


def places(worth: jax.Array) -> jax.Array:
    """Each advertiser's place in ascending order, from 0."""
    if len(worth) > PAIRWISE_LIMIT:
        return jnp.argsort(jnp.argsort(worth, axis=0, stable=True), axis=0)
    ordinals, start = _ordinals(worth), jnp.full(worth.shape, -1, jnp.int32)
    return jax.lax.fori_loop(
        0, len(worth), lambda k, count: count + _ranked_below(ordinals, k), start, unroll=_UNROLL
    )


@jax.custom_jvp
def isotonic(amounts: jax.Array) -> jax.Array:
    """The nearest columns that never fall. Entries of +inf at a column's end take no part.

    It is `x_i = max_{a ≤ i} min_{b ≥ a} mean(amounts[a..b])`.
    """
    row = jnp.arange(len(amounts))[:, None]

    def reach(end: jax.Array, so_far: tuple) -> tuple:
        sums = jnp.where(row <= end, so_far[0] + amounts[end], 0)
        means = jnp.where(row <= end, sums / jnp.maximum(end + 1 - row, 1), jnp.inf)
        return sums, jnp.minimum(so_far[1], means)

    start = jnp.zeros_like(amounts), jnp.full_like(amounts, jnp.inf)
    return jax.lax.cummax(jax.lax.fori_loop(0, len(amounts), reach, start, unroll=_UNROLL)[1])


@isotonic.defjvp
def _isotonic_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    """Each result is the mean of a pool of neighbours, and so is its tangent."""
    result = isotonic(*primals)
    pooled = (result[:, None] == result).astype(result.dtype)
    return result, (pooled * tangents[0]).sum(axis=1) / pooled.sum(axis=1)


def euclidean_layer(
    residual: jax.Array,
    worth: jax.Array,
    c: ArrayLike,
    present: jax.Array | bool = True,
    cap: ArrayLike = jnp.inf,
) -> jax.Array:
    """`project_euclidean`, with the arguments of `c_layer`."""
    place = places(jax.lax.stop_gradient(jnp.where(present, worth, jnp.inf)))
    residual, worth, present = (
        jnp.put_along_axis(x, place, x, axis=0, inplace=False)
        for x in jnp.broadcast_arrays(residual, worth, present)
    )
    boosts = jnp.where(present, c * (worth - worth[0]), 0)
    if len(worth) > 1:
        above = isotonic(jnp.where(present, residual + c * worth[0], jnp.inf)[1:])
        room = jnp.maximum(cap - boosts.max(axis=0), 0)
        boosts = boosts.at[1:].add(jnp.clip(jnp.where(present[1:], above, 0), 0, room))
    return jnp.take_along_axis(boosts, place, axis=0)


@broadcasting
def project_euclidean(
    raw: ArrayLike, values: ArrayLike, quality: ArrayLike, c: ArrayLike, cap: ArrayLike = jnp.inf
) -> jax.Array:
    """Solves `min ‖z − raw‖²` over c-competitive `z` whose lowest-ranked entry is 0, per row.

    In ascending order of `r`, the residuals `z − c (r − r_min)` start at 0 and never fall, so
    they are an isotonic regression clipped at 0. A finite `cap` also keeps `z ≤ cap`, which makes
    the set compact; a cap under `c (r_max − r_min)` is raised to that.
    """
    z, v, q = advertiser_major(raw, values, quality)
    return euclidean_layer(z - c * (v + q), v + q, c, cap=cap).T
