"""Lets a method that was written for dense arrays play a day whose campaigns have several ads.

Such a day is held in lists. The method sees each panel as dense *layers*, one after the other:
every campaign's first ad, then every second one, and so on.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.candidates import holders_of
from qboost_jax.auction.clearing import Outcome, of_winner
from qboost_jax.auction.offers import AnyOffer
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, ObserveFn, StepFn
from qboost_jax.support.pytrees import Tree


class _Layer(NamedTuple):
    members: jax.Array  # [rows, m] whether each entry of the lists is in it
    spread: Callable[[Tree], Tree]  # from the lists' `[rows, m]` arrays to its `[n, m]` ones
    lots: Lots


def ad_numbers(advertisers: jax.Array) -> jax.Array:
    """Each entry's place among its campaign's ads, which stand together in a list."""
    row = jnp.arange(len(advertisers))[:, None]
    opens = jnp.diff(advertisers, axis=0, prepend=-1) != 0
    return row - jax.lax.cummax(jnp.where(opens, row, 0))


def _layers(lots: Lots, advertisers: int, count: int) -> Iterator[_Layer]:
    assert lots.advertisers is not None
    numbers, width = ad_numbers(lots.advertisers), lots.values.shape[1]

    def spread(rows: jax.Array, array: jax.Array) -> jax.Array:
        if jnp.ndim(array) < 2:
            return array
        blank = jnp.zeros((advertisers, width), array.dtype)
        return blank.at[rows, jnp.arange(width)].set(array, mode="drop")

    for number in range(count):
        members = lots.present & (numbers == number)
        one = functools.partial(spread, jnp.where(members, lots.advertisers, advertisers))
        dense = functools.partial(jax.tree.map, one)
        yield _Layer(members, dense, dense(lots.replace(advertisers=None)))


def _step(
    step: StepFn, count: int, params: Tree, state: Tree, context: Context, lots: Lots
) -> AnyOffer:
    offers, members = [], []
    for layer in _layers(lots, len(context.budgets), count):
        offers.append(step(params, state, context, layer.lots))
        members.append(layer.members)

    def listed(*layers: jax.Array) -> jax.Array:
        assert lots.advertisers is not None
        whole = (jnp.broadcast_to(x, (len(context.budgets), lots.values.shape[1])) for x in layers)
        return jnp.select(members, [of_winner(x, lots.advertisers) for x in whole])

    return jax.tree.map(listed, *offers)


def _observe(
    observe: ObserveFn, count: int, params: Tree, state: Tree, context: Context, cleared: Cleared
) -> Tree:
    winner, price = cleared.outcome
    for members, spread, lots in _layers(cleared.lots, len(context.budgets), count):
        won = of_winner(members, winner) > 0
        holders = holders_of(jnp.where(won, winner, -1), cleared.lots.advertisers)
        bids, active = spread((cleared.bids, cleared.active))
        own = Cleared(lots, bids, active, Outcome(holders, won * price))
        state = observe(params, state, context, own)
    return state


@functools.cache  # `jit` recognises a method by the identity of its functions.
def _layered(step: StepFn, observe: ObserveFn, count: int) -> dict[str, Callable]:
    return {
        "step": functools.partial(_step, step, count),
        "observe": functools.partial(_observe, observe, count),
    }


def for_lists(method: BoostMethod, most_ads: int) -> BoostMethod:
    """`method` itself, unless it needs layers."""
    if most_ads == 1 or method.takes_candidates:
        return method
    return method.replace(**_layered(method.step, method.observe, most_ads))
