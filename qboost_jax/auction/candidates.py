"""Reads and adds up per-advertiser arrays in either layout.

Auctions are `[rows, impressions]` arrays. In the dense layout row `i` is advertiser `i`, and
`advertisers` is None. In the candidate layout `advertisers` names the advertiser of every entry.
Nothing here then takes time in proportion to the whole market.
"""

import jax
import jax.numpy as jnp


def of_rows(per_advertiser: jax.Array, advertisers: jax.Array | None) -> jax.Array:
    """Each entry's element of an `[n]` array, broadcastable to `[rows, impressions]`."""
    if advertisers is None:
        return per_advertiser[:, None]
    return look_up(per_advertiser, advertisers)


def look_up(per_advertiser: jax.Array, advertisers: jax.Array) -> jax.Array:
    """`per_advertiser[advertisers]`, for indices that are known to be in range."""
    at = jnp.asarray(per_advertiser).at[advertisers]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)


def ids_of(advertisers: jax.Array | None, rows: int) -> jax.Array:
    """Each entry's advertiser, broadcastable to `[rows, impressions]`."""
    return jnp.arange(rows)[:, None] if advertisers is None else advertisers


def add_rows(totals: jax.Array, amounts: jax.Array, advertisers: jax.Array | None) -> jax.Array:
    """`totals [n]` plus each advertiser's `amounts [rows, impressions]`."""
    if advertisers is None:
        return totals + amounts.sum(axis=1)
    return totals.at[advertisers].add(amounts, mode="drop", wrap_negative_indices=False)


def holders_of(places: jax.Array, advertisers: jax.Array | None) -> jax.Array:
    """The advertisers in the rows `places [places, impressions]`; -1 stays -1."""
    if advertisers is None:
        return places
    rows = jnp.maximum(places, 0)
    held = jnp.take_along_axis(advertisers, rows, axis=0, mode="promise_in_bounds")
    return jnp.where(places >= 0, held, -1)
