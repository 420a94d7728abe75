"""A market in which advertisers follow different strategies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.bidders.base import Bidder, Sight, View, reads
from qboost_jax.errors import InputError
from qboost_jax.support.pytrees import Tree, as_arrays

#: AuctionNet's `mix`, by place in a category: for even categories, then for odd ones.
AUCTIONNET_MIX = (
    ("pid", "iql", "td3_bc", "online_lp", "online_lp", "cql", "bc", "mopo"),
    ("pid", "bcq", "mopo", "online_lp", "online_lp", "td3_bc", "iql", "combo"),
)


def auctionnet_mix(categories: np.ndarray) -> list[str]:
    """Each advertiser's strategy in `mix`."""
    places = dict.fromkeys(categories, 0)
    names = []
    for category in categories:
        strategies = AUCTIONNET_MIX[category % 2]
        names.append(strategies[places[category] % len(strategies)])
        places[category] += 1
    return names


class Members(NamedTuple):
    bidders: tuple[Bidder, ...]
    choice: jax.Array  # [advertisers] index into `bidders`


def _in_use(members: Members) -> list[tuple[Bidder, jax.Array]]:
    return [(bidder, (members.choice == k).any()) for k, bidder in enumerate(members.bidders)]


def _init(members: Members, view: View) -> tuple[Tree, ...]:
    return tuple(as_arrays(bidder.init(bidder.params, view)) for bidder in members.bidders)


@reads(members=_in_use)
def _step(members: Members, states: Tree, view: View) -> tuple[Tree, jax.Array]:
    multipliers, new_states = jnp.zeros_like(view.cpas), []
    for index, (bidder, state) in enumerate(zip(members.bidders, states, strict=True)):
        follows = members.choice == index

        def take_turn(bidder: Bidder, state: Tree, follows: jax.Array, others: jax.Array) -> Tree:
            state, own = bidder.step(bidder.params, state, view)
            return state, jnp.where(follows, own, others)

        state, multipliers = jax.lax.cond(
            follows.any(), take_turn, lambda b, s, f, m: (s, m), bidder, state, follows, multipliers
        )
        new_states.append(state)
    return tuple(new_states), multipliers


@reads()
def _chances(members: Members, states: Tree, view: View) -> jax.Array:
    chances = jnp.ones_like(view.cpas)
    for index, (bidder, state) in enumerate(zip(members.bidders, states, strict=True)):
        if bidder.chances is not None:
            own = bidder.chances(bidder.params, state, view)
            chances = jnp.where(members.choice == index, own, chances)
    return chances


def _values(members: Members, states: Tree, sight: Sight) -> jax.Array:
    values = sight.p_values
    for index, (bidder, state) in enumerate(zip(members.bidders, states, strict=True)):
        if bidder.values is not None:
            own = bidder.values(bidder.params, state, sight)
            values = jnp.where(sight.of(members.choice) == index, own, values)
    return values


@reads()
def _overnight(members: Members, view: View) -> Members:
    rested = (
        x.replace(params=x.overnight(x.params, view)) if x.overnight else x for x in members.bidders
    )
    return members._replace(bidders=tuple(rested))


@reads()
def _revise(members: Members, view: View) -> tuple[Members, jax.Array]:
    bidders, movement = [], jnp.zeros_like(view.cpas)
    for index, bidder in enumerate(members.bidders):
        if bidder.revise is not None:
            params, moved = bidder.revise(bidder.params, view)
            bidder = bidder.replace(params=params)
            movement = jnp.where(members.choice == index, moved, movement)
        bidders.append(bidder)
    return members._replace(bidders=tuple(bidders)), movement


def mixture(bidders: Sequence[Bidder], choice: Sequence[int]) -> Bidder:
    """Advertiser `i` follows `bidders[choice[i]]`.

    `choice` is traced and unused members are skipped, so one compilation serves every population
    drawn from the same members.
    """
    if any(bidder.logged for bidder in bidders):
        raise InputError("`logged` bidders cannot be part of a mixture")
    optional = {"revise": _revise, "chances": _chances, "values": _values, "overnight": _overnight}
    needed: Tree = {k: f for k, f in optional.items() if any(getattr(x, k) for x in bidders)}
    members = Members(tuple(bidders), jnp.asarray(choice, jnp.int32))
    experiments = any(bidder.experiments for bidder in bidders)
    return Bidder(_init, _step, members, experiments=experiments, **needed)
