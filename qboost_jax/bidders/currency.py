"""Puts any market in the money that the learned bidders know, which is AuctionNet's.

Their features do not include the CPA, so a network's multiplier suits only CPAs like those that it
was trained on.
"""

import jax
import jax.numpy as jnp

#: AuctionNet's lowest and highest CPA, with room for float noise, and the geometric mean of all 48.
KNOWN_CPAS, TYPICAL_CPA = (59.99, 130.01), 92.127


def _is_known(cpas: jax.Array) -> jax.Array:
    """A CPA of 0 stands for an advertiser who is not in this day."""
    return (cpas == 0) | ((cpas >= KNOWN_CPAS[0]) & (cpas <= KNOWN_CPAS[1]))


def _typical(cpas: jax.Array) -> jax.Array:
    present = cpas > 0
    return jnp.exp(jnp.log(jnp.where(present, cpas, 1)).sum() / jnp.maximum(present.sum(), 1))


def common_rate(cpas: jax.Array) -> jax.Array:
    """One rate for a whole market; 1 if its typical CPA is a known one."""
    return jnp.where(_is_known(_typical(cpas)), 1, _typical(cpas) / TYPICAL_CPA)


def rates(cpas: jax.Array) -> jax.Array:
    """For each advertiser, what one of AuctionNet's units is worth in the market's money.

    One rate brings the typical CPA to AuctionNet's, and whoever is then still outside the known
    range gets a rate of its own, to the nearer end. With only known CPAs all rates are exactly 1.
    """
    own = cpas / jnp.clip(cpas * (TYPICAL_CPA / _typical(cpas)), *KNOWN_CPAS)
    return jnp.where((cpas > 0) & ~_is_known(cpas).all(), own, 1)
