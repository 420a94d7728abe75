"""What a bidder sees and returns."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
from flax import struct

from qboost_jax.auction.candidates import of_rows
from qboost_jax.support.pytrees import Node, Tree


class Ledger(Node):
    """One tick's totals; a day's ledger has a leading `[ticks]` axis, zero for ticks to come.

    Wins in lower slots count at their exposure rate, except in `wins` and `conversions`.
    """

    impressions: jax.Array  # []
    least_cost: jax.Array  # [] sum of the lowest slot's price
    p_values: jax.Array  # [n] sum over all impressions
    bids: jax.Array  # [n] sum over the impressions that the advertiser was in the market for
    reach: jax.Array  # [n] sum of pValues over those impressions
    wins: jax.Array  # [n]
    spend: jax.Array  # [n]
    expected_conversions: jax.Array  # [n] sum of pValues won
    estimated_conversions: jax.Array  # [n] the same, by the platform's estimates
    quality: jax.Array  # [n] sum of q won
    conversions: jax.Array  # [n] drawn
    score_change: jax.Array  # [n] sum of the quality rewards and penalties
    scores: jax.Array  # [n] quality scores during the tick
    multipliers: jax.Array  # [n]
    gamma: jax.Array  # [] as the tick opened
    faults: jax.Array  # [] chunks with an offer that no auction can use


class Today(NamedTuple):
    """The part of a `Ledger` that is added up over the day."""

    spend: jax.Array  # [n]
    expected_conversions: jax.Array  # [n]
    estimated_conversions: jax.Array  # [n]

    @classmethod
    def of(cls, ledger: Ledger) -> "Today":
        return cls._make(getattr(ledger, name) for name in cls._fields)


class View(Node):
    """What the advertisers know when a tick opens. Each reads only its own column."""

    tick: jax.Array  # [] from 0
    budgets: jax.Array  # [n]
    cpas: jax.Array  # [n]
    categories: jax.Array  # [n] from 0
    remaining: jax.Array  # [n]
    impressions: jax.Array  # [] in this tick
    mean_p_values: jax.Array  # [n] over this tick
    size: jax.Array  # [] this market as a share of a full-size one
    history: Ledger  # [ticks, ...]
    running: Today | None = None  # kept only in markets too wide to sum `history` every tick
    bid_levels: jax.Array | None = None  # [n] in a log with bids: those, as a share of value

    @property
    def today(self) -> Today:
        """Over the ticks so far."""
        if self.running is not None:
            return self.running
        return Today._make(ticks.sum(axis=0) for ticks in Today.of(self.history))

    @property
    def ticks(self) -> int:
        return self.history.impressions.shape[0]


class Sight(NamedTuple):
    """What advertisers see of a chunk's impressions, as `[rows, impressions]` arrays."""

    p_values: jax.Array
    estimates: jax.Array  # the platform's, of those
    advertisers: jax.Array | None  # in the candidate layout

    def of(self, per_advertiser: jax.Array) -> jax.Array:
        """Each entry's element of an `[n]` array."""
        return of_rows(per_advertiser, self.advertisers)


F = TypeVar("F", bound=Callable)
InitFn: TypeAlias = Callable[[Tree, View], Tree]
StepFn: TypeAlias = Callable[[Tree, Tree, View], tuple[Tree, jax.Array]]
ReviseFn: TypeAlias = Callable[[Tree, View], tuple[Tree, jax.Array]]
ChancesFn: TypeAlias = Callable[[Tree, Tree, View], jax.Array]
ValuesFn: TypeAlias = Callable[[Tree, Tree, Sight], jax.Array]
OvernightFn: TypeAlias = Callable[[Tree, View], Tree]


#: Details of the `Ledger`: `wins`, `conversions` and `score_change`; `reach`; the rest on bids.
USERS, REACH, BIDS = "users", "reach", "bids"


def reads(
    *details: str, members: Callable[[Tree], Iterable] = lambda params: ()
) -> Callable[[F], F]:
    """Marks a bidder's function with the details that it reads. An unmarked one gets them all.

    `members` gives, from the params, any bidders that it calls, each with whether it is in use.
    """

    def mark(function: F) -> F:
        function.reads = details, members  # type: ignore[attr-defined]
        return function

    return mark


def reads_of(bidder: "Bidder", detail: str) -> jax.Array | bool:
    """Whether any of the bidder's functions reads that detail."""
    found: jax.Array | bool = False
    for function in filter(None, (bidder.step, bidder.revise, bidder.chances, bidder.overnight)):
        details, members = getattr(function, "reads", ((detail,), lambda params: ()))
        found |= detail in details
        for member, is_used in members(bidder.params):
            found |= is_used & reads_of(member, detail)
    return found


def no_state(params: Tree, view: View) -> tuple[()]:
    """The `init` of a bidder that remembers nothing."""
    return ()


class Bidder(Node):
    """A strategy for all advertisers at once, as pure functions and the arrays they read.

    Attributes:
      init: `(params, view) -> state`, once a day.
      step: `(params, state, view) -> (state, multipliers [n])`, once a tick.
      params: traced, so changing them recompiles nothing.
      revise: `(params, view at the day's end) -> (params, movement [n])`. A bidder that has this
        replays each evaluation day until `movement`, a relative change, is small on average.
      logged: bid what the log holds, in place of `multipliers × pValue`.
      experiments: its `revise` compares replays of one day. Training then lets it settle now and
        then, from these `params`, and keeps what it found in between.
      chances: `(params, state after the step, view) -> [n]`: the share of the tick's requests
        that each advertiser enters. Without it, all of them.
      values: `(params, state after the step, sight) -> [rows, impressions]`: what the multipliers
        multiply. Without it, the pValues.
      overnight: `(params, view at the day's end) -> params` for the next day. A bidder that has
        this lives through the day before each evaluation day, under the same method.
    """

    init: InitFn = struct.field(pytree_node=False)
    step: StepFn = struct.field(pytree_node=False)
    params: Tree = ()
    revise: ReviseFn | None = struct.field(pytree_node=False, default=None)
    logged: bool = struct.field(pytree_node=False, default=False)
    experiments: bool = struct.field(pytree_node=False, default=False)
    chances: ChancesFn | None = struct.field(pytree_node=False, default=None)
    values: ValuesFn | None = struct.field(pytree_node=False, default=None)
    overnight: OvernightFn | None = struct.field(pytree_node=False, default=None)

    @property
    def is_uniform(self) -> bool:
        """Whether every bid is the multiplier times the pValue."""
        return not self.logged and self.values is None
