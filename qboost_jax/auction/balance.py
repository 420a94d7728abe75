"""Budget multipliers for a sample of impressions, by a few steps that work under `jit`."""

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import add_rows, of_rows
from qboost_jax.auction.formats import Auction
from qboost_jax.auction.welfare import soft_exposure

_TINY = 1e-20
_ITERATIONS = 14
_TAU = 0.03  # Of an impression's mean top worth; smooths the sample's allocation.


def balance(
    values: jax.Array,
    quality: jax.Array,
    allowance: jax.Array,
    start: jax.Array,
    auction: Auction,
    iterations: int = _ITERATIONS,
    advertisers: jax.Array | None = None,
    tops: jax.Array | None = None,
) -> jax.Array:
    """The μ ∈ [0, 1] at which each advertiser wins its `allowance` of the given impressions.

    Value won grows roughly as the eighth power of worth `μ v + q`, so moving worth by a tenth of
    the log error is a damped Newton step on the smoothed dual. `advertisers` is given for the
    candidate layout. `tops` is each impression's highest `v + q`, if that is known.
    """

    def totals(amounts: jax.Array) -> jax.Array:
        return add_rows(jnp.zeros_like(start), amounts, advertisers)

    tau = _TAU * ((values + quality).max(axis=0) if tops is None else tops).mean() + _TINY
    quality_share = jnp.clip(totals(quality) / (totals(values) + _TINY) / 2, 0.1, 10)
    present = (values != 0) | (quality != 0)

    def improve(_: jax.Array, mu: jax.Array) -> jax.Array:
        exposure = soft_exposure(of_rows(mu, advertisers) * values + quality, present, tau, auction)
        won = totals(exposure * values)
        error = jnp.clip(jnp.log((allowance + _TINY) / (won + _TINY)), -1.5, 1.5)
        return jnp.clip(mu + 0.1 * (mu + quality_share) * error, 0, 1)

    return jnp.where(allowance > 0, jax.lax.fori_loop(0, iterations, improve, start), 0)
