"""What a boost method sees and returns.

A method is given `Context` and `Lots`, and neither holds a bid of the current tick, so no method
built from `init`, `begin_tick` and `step` can read one. Per-impression arrays are
`[rows, impressions]`: a row is an advertiser, or in the candidate layout a place in each list.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from flax import struct

from qboost_jax.auction.candidates import add_rows, of_rows
from qboost_jax.auction.clearing import Outcome
from qboost_jax.auction.formats import Conditions
from qboost_jax.auction.offers import AnyOffer
from qboost_jax.auction.offers import Offer as Offer
from qboost_jax.boosts.context import Context
from qboost_jax.support.pytrees import Node, Tree


class Lots(Node):
    """A chunk of one tick's impressions. Padding and absent advertisers hold zeros."""

    values: jax.Array  # [rows, m] as the platform estimates them
    quality: jax.Array  # [rows, m] including ξ
    present: jax.Array  # [rows, m] bool
    tick: jax.Array  # []
    index: jax.Array  # [] of this chunk in its tick
    chunks: jax.Array  # [] in this tick
    advertisers: jax.Array | None = None  # [rows, m] in the candidate layout; 0 for padding
    positions: jax.Array | None = None  # [m] in the tick, likewise; very large for padding
    #: Lists of very unequal length come as several `Lots` of one chunk. This is their total width.
    chunk_width: int | None = struct.field(pytree_node=False, default=None)
    found_money: jax.Array | None = None  # [rows, m] `money_per_value`, if already looked up
    sampled_from: jax.Array | int = 0  # [] the chunk with which a fair sample of the tick starts
    conditions: Conditions = Conditions()  # the platform's floors, rank weights and slots

    def money_per_value(self, context: Context) -> jax.Array:
        """`of(context.money_per_value)`."""
        return self.of(context.money_per_value) if self.found_money is None else self.found_money

    def of(self, per_advertiser: jax.Array) -> jax.Array:
        """Each entry's element of an `[n]` array, broadcastable to `[rows, m]`."""
        return of_rows(per_advertiser, self.advertisers)

    def add_to(self, totals: jax.Array, amounts: jax.Array) -> jax.Array:
        """`totals [n]` plus the `amounts [rows, m]` of each advertiser, where it is present."""
        return add_rows(totals, jnp.where(self.present, amounts, 0), self.advertisers)


class Cleared(Node):
    """A chunk after its auctions. What a method learns from it must wait for `end_tick`."""

    lots: Lots
    bids: jax.Array  # [rows, m] 0 where not active
    active: jax.Array  # [rows, m] bool: bid, and had budget
    outcome: Outcome  # [slots, m]; a winner is a row

    @property
    def competing(self) -> jax.Array:
        """`active`, with a bid that reached the platform's floor."""
        return self.active & self.lots.conditions.admits(self.bids)

    @property
    def weighted_bids(self) -> jax.Array:
        """What the bids counted for in the score."""
        return self.lots.conditions.weighted(self.bids)


F = TypeVar("F", bound=Callable)
InitFn: TypeAlias = Callable[[Tree, Context], Tree]
StepFn: TypeAlias = Callable[[Tree, Tree, Context, Lots], AnyOffer]
TickFn: TypeAlias = Callable[[Tree, Tree, Context], Tree]
ObserveFn: TypeAlias = Callable[[Tree, Tree, Context, Cleared], Tree]


def takes_candidates(function: F) -> F:
    """Marks a `step` or `observe` that reads per-advertiser arrays only through `lots.of`.

    A method with an unmarked one is given dense arrays, as far as a day fits in them.
    """
    function.takes_candidates = True  # type: ignore[attr-defined]
    return function


def light(step: F, reads_c: Callable[[Tree], jax.Array | bool] = lambda params: False) -> F:
    """Marks a `step` of ours that is cheap to repeat, and is sound if its params are finite.

    `reads_c` says from the method's params whether `context.c` matters to it.
    """
    step.reads_c = reads_c  # type: ignore[attr-defined]
    return takes_candidates(step)


def linear(step: F) -> F:
    """Marks a `step` that a table can hold.

    Each field of its offer is `max(a × v + b × q, 0)`, where `a` and `b` are not negative, and
    depend on nothing but the advertiser and the tick.
    """
    step.is_linear = True  # type: ignore[attr-defined]
    return step


def no_state(params: Tree, context: Context) -> tuple[()]:
    """The `init` of a method that remembers nothing."""
    return ()


@takes_candidates
def _keep(params: Tree, state: Tree, *_: object) -> Tree:
    return state


class BoostMethod(Node):
    """A boost rule as pure functions and the arrays they read.

    Attributes:
      init: `(params, context) -> state`, once a day.
      step: `(params, state, context, lots) -> Offer` or `RampOffer`, for each chunk.
      params: traced, so changing them recompiles nothing.
      begin_tick: `(params, state, context) -> state`, before a tick's first chunk.
      observe: `(params, state, context, cleared) -> state`, after each chunk. The only
        function that is shown bids.
      end_tick: `(params, state, context) -> state`, after a tick's last chunk.
      uses_quality: False gives the value-only variant, with quality in neither score nor boost.
      quality_weight: multiplies quality, in the score and in all that the method is shown.
    """

    init: InitFn = struct.field(pytree_node=False)
    step: StepFn = struct.field(pytree_node=False)
    params: Tree = ()
    begin_tick: TickFn = struct.field(pytree_node=False, default=_keep)
    observe: ObserveFn = struct.field(pytree_node=False, default=_keep)
    end_tick: TickFn = struct.field(pytree_node=False, default=_keep)
    uses_quality: jax.Array | bool = True
    quality_weight: jax.Array | float = 1.0

    def weighed(self, quality: jax.Array) -> jax.Array:
        """What it counts for under this method."""
        return jnp.where(self.uses_quality, self.quality_weight * quality, 0)

    @property
    def takes_candidates(self) -> bool:
        return all(getattr(f, "takes_candidates", False) for f in (self.step, self.observe))

    @property
    def is_linear(self) -> bool:
        return getattr(self.step, "is_linear", False)

    @property
    def is_light(self) -> bool:
        """Whether `market.quick` may play it."""
        planning = (self.begin_tick, self.end_tick)
        is_ours = all(f is _keep or f.__module__.startswith("qboost_jax.") for f in planning)
        return hasattr(self.step, "reads_c") and self.observe is _keep and is_ours
