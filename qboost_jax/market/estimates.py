"""What the platform gets wrong. Bidders and welfare use true values; a method sees only these.

An estimate is the true value times two log-normal errors of mean 1: `value_noise` is drawn for each
impression and advertiser, and `value_bias` for each advertiser and day.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.market.blocks import Summary, Terms
from qboost_jax.market.panels import Panel
from qboost_jax.market.quality import Place
from qboost_jax.market.rules import Market, seed_for
from qboost_jax.support import draws


class Traffic(NamedTuple):
    """A tick's volume and means, as in `News`."""

    impressions: jax.Array  # []
    mean_values: jax.Array  # [n]
    mean_quality: jax.Array  # [n]


def _log_normal(sigma: jax.Array, bits: jax.Array) -> jax.Array:
    return jnp.exp(sigma * (draws.normal(bits) - sigma / 2))


def bias(market: Market, terms: Terms, advertisers: jax.Array) -> jax.Array | None:
    """The mean estimate of each of `advertisers` over its mean value today; None for no bias."""
    if market.value_bias is None:
        return None
    bits = draws.fold(market.seed_for("bias"), terms.number, advertisers)
    return _log_normal(market.value_bias, bits)


def noise(seed: jax.Array, sigma: jax.Array, terms: Terms, place: Place) -> jax.Array:
    """Each entry's own error, given the market's seed."""
    return _log_normal(sigma, place.bits(seed_for(seed, "noise"), terms, place.advertisers))


def errors(market: Market, terms: Terms, place: Place, panel: Panel) -> jax.Array | None:
    """Estimates over true values, `[rows, impressions]`; None where they are exact."""
    factors = bias(market, terms, place.advertisers)
    if factors is not None:
        factors = jnp.broadcast_to(factors, panel.p_values.shape)
    if market.value_noise is None:
        return factors
    if panel.noise is not None:
        return scaled(panel.noise, factors)
    return scaled(noise(market.seed, market.value_noise, terms, place), factors)


def scaled(amounts: jax.Array, factors: jax.Array | None) -> jax.Array:
    return amounts if factors is None else amounts * factors


def forecast(
    market: Market, terms: Terms, tick: jax.Array, summary: Summary, now: Traffic, last: Traffic
) -> Traffic:
    """What the platform expects of the tick that opens: the truth, or else the last tick.

    The day's first tick has no last one. Its volume and quality are taken as known, and every
    advertiser as having the pValue that was expected of the day, or else this tick's mean.
    """
    if not market.stale_forecast:
        return now
    share_present = summary.present.mean() / jnp.maximum(now.impressions, 1)
    own = summary.p_values.sum() / jnp.maximum(summary.present.sum(), 1)
    p_value = jnp.where(terms.expected_p_value > 0, terms.expected_p_value, own)
    usual = market.value_per_conversion(terms.cpas) * p_value * share_present
    first = now._replace(mean_values=usual)
    return jax.tree.map(functools.partial(jnp.where, tick == 0), first, last)
