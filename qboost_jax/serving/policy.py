"""A trained boost policy, and the pure functions that serve it outside the simulator."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qboost_jax.auction.offers import AnyOffer
from qboost_jax.boosts.base import BoostMethod, Lots
from qboost_jax.boosts.context import Context, News, before_the_day, open_next
from qboost_jax.errors import InputError
from qboost_jax.learning import methods
from qboost_jax.pytrees import Tree, as_arrays


class ServingState(NamedTuple):
    """What a served policy carries from tick to tick."""

    context: Context
    method: Tree


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A trained method.

    Attributes:
      name: of the method, such as `qboost_budget`.
      params: its weights and knobs.
      settings: of the market that it was trained in: at least `eta`, `xi`, `value_units`, `ticks`.
    """

    name: str
    params: Tree
    settings: Mapping[str, Any]

    @property
    def method(self) -> BoostMethod:
        """For `evaluate` and `run_day`."""
        method = methods.learner_of(self.name).method(as_arrays(self.params))
        return method.replace(uses_quality=methods.parse(self.name).uses_quality)

    def start_day(
        self,
        budgets: ArrayLike,
        cpas: ArrayLike,
        impressions: ArrayLike,
        mean_values: ArrayLike,
        mean_quality: ArrayLike,
    ) -> ServingState:
        """Opens a day's first tick, given that tick's expected traffic (see `News`)."""
        budgets, cpas, values, quality = _vectors(None, budgets, cpas, mean_values, mean_quality)
        news = News._make((budgets, jnp.zeros_like(budgets), 0.0, impressions, values, quality))
        return self._start(budgets, cpas, _floats(news))

    def next_tick(self, state: ServingState, news: News) -> ServingState:
        """Opens the next tick."""
        vectors = (news.remaining, news.value_won, news.mean_values, news.mean_quality)
        _vectors(len(state.context.budgets), *vectors)
        return self._next(state, _floats(news))

    def offer(
        self, state: ServingState, values: ArrayLike, quality: ArrayLike, present: ArrayLike = True
    ) -> AnyOffer:
        """The offer for one request `[n]`, or for a batch of them `[m, n]`.

        It is an `Offer` of boosts and reserves, or from the robust methods a `RampOffer`.
        `quality` includes ξ. `present` marks the candidates; the others get 0.
        """
        values, quality, present = (
            x if hasattr(x, "shape") else jnp.asarray(x) for x in (values, quality, present)
        )
        shape, advertisers = jnp.shape(values), len(state.context.budgets)
        if jnp.shape(quality) != shape or len(shape) not in (1, 2) or shape[-1] != advertisers:
            raise InputError(
                f"values and quality must both be [{advertisers}] or [requests, {advertisers}], "
                f"got {shape} and {jnp.shape(quality)}"
            )
        return self._offer(state, values, quality, present)

    @functools.partial(jax.jit, static_argnums=0)
    def _start(self, budgets: jax.Array, cpas: jax.Array, news: News) -> ServingState:
        money_units = self.settings["value_units"] == "money"
        context = before_the_day(budgets, cpas, self.settings["ticks"], money_units)
        method = self.method
        return self._next(ServingState(context, method.init(method.params, context)), news)

    @functools.partial(jax.jit, static_argnums=0)
    def _next(self, state: ServingState, news: News) -> ServingState:
        method = self.method
        news = news._replace(mean_quality=news.mean_quality * method.uses_quality)
        context = open_next(state.context, news, self.settings["eta"])
        return ServingState(context, method.begin_tick(method.params, state.method, context))

    @functools.partial(jax.jit, static_argnums=0)
    def _offer(
        self, state: ServingState, values: jax.Array, quality: jax.Array, present: jax.Array
    ) -> AnyOffer:
        method, zero = self.method, jnp.int32(0)
        mask = jnp.atleast_2d(jnp.broadcast_to(present, values.shape)).T.astype(bool)
        v, q = (
            jnp.where(mask, jnp.atleast_2d(x).T, 0).astype(jnp.float32) for x in (values, quality)
        )
        lots = Lots(v, q * method.uses_quality, mask, state.context.tick, zero, zero + 1)
        offer = method.step(method.params, state.method, state.context, lots)
        return type(offer)(*(jnp.where(mask, x, 0).T.reshape(values.shape) for x in offer))


def _floats(news: News) -> News:
    return News(*(jnp.asarray(field, jnp.float32) for field in news))


def _vectors(length: int | None, *arrays: ArrayLike) -> list[jax.Array]:
    vectors = [jnp.asarray(array, jnp.float32) for array in arrays]
    shapes = [vector.shape for vector in vectors]
    if any(shape != (length or vectors[0].size,) for shape in shapes):
        raise InputError(f"expected one entry per advertiser in each argument, got shapes {shapes}")
    return vectors
