"""An auction's format, and the conditions that a platform sets on top of it."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.errors import InputError

PRICINGS = ("gsp", "vcg", "first_price")
MAX_SLOTS = 64
#: A click rate under this counts as this, so that squashing never divides by 0.
LEAST_CLICK_RATE = 1e-9


def usual_weights(slots: int) -> tuple[float, ...]:
    """AuctionNet's slot coefficients, 1, 0.8 and 0.6, and then three quarters of the one before."""
    return tuple([1, 0.8, 0.6][min(s, 2)] * 0.75 ** max(s - 2, 0) for s in range(slots))


class Conditions(NamedTuple):
    """A platform's rules for some impressions. They hold under every method; None is no rule.

    Attributes:
      rank_weights: `[rows, impressions]` multiply the bids in the score, and are not charged.
      floors: broadcastable to that. A lower bid stays out, and a winner pays at least its own.
      slots: `[impressions]` how many of the format's slots each one sells.
      increment: `[]` is added to the least bid that holds a place against a rival.
    """

    rank_weights: Any = None
    floors: Any = None
    slots: Any = None
    increment: Any = None

    def weighted(self, bids: jax.Array) -> jax.Array:
        """What the bids count for in the score."""
        return bids if self.rank_weights is None else self.rank_weights * bids

    def admits(self, bids: jax.Array) -> jax.Array | bool:
        return True if self.floors is None else bids >= self.floors


@dataclasses.dataclass(frozen=True)
class Auction:
    """An auction format. The default is the paper's: one slot at the second price.

    Attributes:
      pricing: one of `PRICINGS`.
      weights: each slot's exposure rate, top slot first.
      conditions: see `under`.
    """

    pricing: str = "gsp"
    weights: tuple[float, ...] = (1.0,)
    conditions: Conditions = dataclasses.field(default=Conditions(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.pricing not in PRICINGS:
            raise InputError(f"unknown auction {self.pricing!r}; choose from {', '.join(PRICINGS)}")
        object.__setattr__(self, "weights", tuple(float(w) for w in self.weights))
        in_range = all(0 < weight <= 1 for weight in self.weights)
        falling = all(a >= b for a, b in itertools.pairwise(self.weights))
        if not (self.weights and in_range and falling):
            raise InputError(f"slot weights must be in (0, 1] and never rise, got {self.weights}")

    def under(self, conditions: Conditions) -> "Auction":
        """This format for some impressions. It holds arrays, so it is no static argument."""
        return dataclasses.replace(self, conditions=conditions)

    def selling(self, slots: jax.Array | None) -> "Auction":
        """`under` no condition but each impression's number of slots."""
        return self.under(Conditions(slots=slots))

    @property
    def slots(self) -> int:
        """The most that an impression sells."""
        return len(self.weights)

    @property
    def exposure(self) -> jax.Array:
        """The weights, broadcastable to `[slots, impressions]`; 0 for a slot that is not sold."""
        weights = jnp.asarray(self.weights, float)[:, None]
        if (sold := self.conditions.slots) is None:
            return weights
        return jnp.where(jnp.arange(self.slots)[:, None] < sold, weights, 0)

    @property
    def steps(self) -> jax.Array:
        """Likewise, by how much each slot's exposure is above the next one's."""
        steps = jnp.asarray(-np.diff([*self.weights, 0]), float)[:, None]
        if (sold := self.conditions.slots) is None:
            return steps
        return jnp.where(jnp.arange(1, self.slots + 1)[:, None] < sold, steps, self.exposure)

    def of_last_slot(self, amounts: jax.Array) -> jax.Array:
        """Of `[slots, impressions]` amounts, those in the lowest slot that each one sells."""
        if (sold := self.conditions.slots) is None:
            return amounts[-1]
        return jnp.take_along_axis(amounts, jnp.clip(sold - 1, 0, self.slots - 1)[None], axis=0)[0]


SECOND_PRICE = Auction()
