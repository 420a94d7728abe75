"""What a platform adds to an auction. An offer is made before the bids are read."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp


class Offer(NamedTuple):
    """Boosts and reserve prices, each broadcastable to `[n, m]`."""

    boosts: jax.Array
    reserves: jax.Array | float = 0.0


class Ramp(NamedTuple):
    """The parts of a `RampOffer` that meet the bid, as arrays of one shape."""

    bonuses: jax.Array
    knees: jax.Array
    soft_floors: jax.Array

    def earned(self, bids: jax.Array) -> jax.Array:
        """`bonus × min(b / knee, 1)`; a knee of 0 gives the whole bonus."""
        below = bids < self.knees
        return self.bonuses * jnp.where(below, bids / jnp.where(below, self.knees, 1), 1)


def least_bid(needed: jax.Array, weights: jax.Array | None, ramp: Ramp | None) -> jax.Array:
    """The least `b` with `weight × b + earned(b) ≥ needed`; 0 or under if any bid will do."""
    beyond = needed if ramp is None else needed - ramp.bonuses
    if weights is not None:
        beyond = jnp.where(weights > 0, beyond / jnp.where(weights > 0, weights, 1), 0)
    if ramp is None:
        return beyond
    span = (ramp.knees if weights is None else weights * ramp.knees) + ramp.bonuses
    return jnp.maximum(jnp.maximum(needed, 0) * (ramp.knees / jnp.where(span > 0, span, 1)), beyond)


class RampOffer(NamedTuple):
    """An offer whose boost grows with the bid `b`; each field is broadcastable to `[n, m]`.

        score = b + q + boost + bonus × min(b / knee, 1)
        price = max(the least bid that would hold the place, min(b, soft floor))

    A soft floor turns nobody away. At 0 one auction is as truthful as its format; at infinity
    winners pay their bids. No field but `boosts` may be negative.
    """

    boosts: jax.Array | float
    reserves: jax.Array | float = 0.0
    bonuses: jax.Array | float = 0.0
    knees: jax.Array | float = 0.0
    soft_floors: jax.Array | float = 0.0


AnyOffer: TypeAlias = Offer | RampOffer


def spelled_out(
    offer: AnyOffer, shape: tuple[int, ...], dtype: jax.typing.DTypeLike = jnp.float32
) -> tuple[jax.Array, jax.Array, Ramp | None]:
    """Boosts, reserves and the ramp, if there is one, as arrays of `shape`."""
    boosts, reserves, *ramp = (jnp.broadcast_to(x, shape).astype(dtype) for x in offer)
    return boosts, reserves, Ramp(*ramp) if ramp else None
