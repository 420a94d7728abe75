"""Says what is wrong with what a user's method or bidder returns, where JAX would only say that
two branches of a loop differ. The checks run while a day is traced, and cost nothing after that.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.offers import AnyOffer
from qboost_jax.bidders.base import Bidder, Sight, View
from qboost_jax.boosts.base import BoostMethod, Context, Lots
from qboost_jax.errors import InputError
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.learning.tunable import Tunable
from qboost_jax.support.pytrees import Tree


def needs_no_arguments(found: object) -> bool:
    try:
        inspect.signature(found).bind()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def _types(what: str, tree: Tree) -> str:
    try:
        return str(
            jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(jnp.asarray(x)))}", tree)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} may hold only numbers and arrays") from error


def _fits(what: str, array: jax.Array | float, shape: tuple[int, ...]) -> None:
    _types(what, [array])
    own = np.shape(array)
    if (
        array is None
        or len(own) > len(shape)
        or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    ):
        raise InputError(f"{what} must broadcast to {list(shape)}, and has the shape {list(own)}")


def _first_state(state: Tree, *_: object) -> None:
    _types("the state", state)


def _same_state(state: Tree, params: Tree, before: Tree, *_: object) -> None:
    old, new = (_types("the state", tree) for tree in (before, state))
    if old != new:
        raise InputError(f"the state must keep its shapes and types; it went from {old} to {new}")


def _offer(offer: Tree, params: Tree, state: Tree, context: Context, lots: Lots) -> None:
    if not isinstance(offer, AnyOffer):
        raise InputError(f"step must return a qb.Offer or qb.RampOffer, not {type(offer).__name__}")
    for field, array in offer._asdict().items():
        _fits(f"the offer's {field}, [advertisers, impressions],", array, lots.values.shape)


def _pair(result: Tree, what: str, view: View) -> Tree:
    """The first of a bidder's two results. The second has an entry for each advertiser."""
    if not (isinstance(result, tuple) and len(result) == 2):
        raise InputError(f"a bidder must return a pair, whose second part is its {what}")
    _fits(what, result[1], view.cpas.shape)
    return result[0]


def _bids(result: Tree, params: Tree, before: Tree, view: View) -> None:
    _same_state(_pair(result, "multipliers", view), params, before)


def _chances(result: Tree, params: Tree, state: Tree, view: View) -> None:
    _fits("chances", result, view.cpas.shape)


def _revision(result: Tree, params: Tree, view: View) -> None:
    _same_state(_pair(result, "movement", view), params, params)


def _values(result: Tree, params: Tree, state: Tree, sight: Sight) -> None:
    _fits("values, [advertisers, impressions],", result, sight.p_values.shape)


def _next_params(result: Tree, params: Tree, view: View) -> None:
    _same_state(result, params, params)


_CHECKS: dict[type, dict[str, Callable[..., None]]] = {
    BoostMethod: {
        "init": _first_state,
        "step": _offer,
        **dict.fromkeys(("begin_tick", "observe", "end_tick"), _same_state),
    },
    Bidder: {
        "init": _first_state, "step": _bids, "revise": _revision, "chances": _chances,
        "values": _values, "overnight": _next_params,
    },
}  # fmt: skip


def checked(own: Any, explained: Callable[[], AbstractContextManager]) -> Any:  # noqa: ANN401
    """`own`, whose functions and checks all run within `explained()`."""

    @functools.cache  # So that the trials of a `Tunable` share their compiled programs.
    def wrapped(function: Callable, check: Callable[..., None]) -> Callable:
        @functools.wraps(function)
        def call(*arguments: Tree) -> Tree:
            with explained():
                result = function(*arguments)
                check(result, *arguments)
            return result

        call.takes_candidates = getattr(function, "takes_candidates", False)  # type: ignore[attr-defined]
        return call

    def with_checks(made: BoostMethod | Bidder) -> BoostMethod | Bidder:
        with explained():
            _types("params", made.params)
        checks = _CHECKS[Bidder if isinstance(made, Bidder) else BoostMethod]
        given = {name: f for name in checks if (f := getattr(made, name)) is not None}
        return made.replace(**{name: wrapped(given[name], checks[name]) for name in given})

    def build(**knobs: float) -> BoostMethod | Bidder:
        with explained():
            made = own.method(knobs)
        return with_checks(made)

    if isinstance(own, Tunable):
        return dataclasses.replace(own, build=build)  # type: ignore[arg-type]
    return own if isinstance(own, Algorithm1) else with_checks(own)
