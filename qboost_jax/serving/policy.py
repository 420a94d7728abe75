"""A trained boost policy, and the pure functions that serve it outside the simulator."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from qboost_jax.auction.offers import AnyOffer
from qboost_jax.boosts.base import BoostMethod, Lots
from qboost_jax.boosts.context import Context, News, Sparsity, before_the_day, open_next
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.errors import InputError
from qboost_jax.learning import methods
from qboost_jax.learning.algorithm1 import Algorithm1
from qboost_jax.serving.table import table_of
from qboost_jax.support import files
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree, as_arrays
from qboost_jax.support.settings import Setting, between

if TYPE_CHECKING:
    import pandas as pd

FADE = Setting(
    "fade", 0.0, "Fades the policy: 0 leaves it whole, and 1 is no boost.", between(0, 1)
)
#: Floors stay nearly whole until the boost is small: without them a boost gives the revenue away.
_FLOORS_LINGER = 4
#: The robust rule's knobs that format 6 lacks, as they are in its policies.
LATER_KNOBS = {"relief": 1.0, "eased_blend": 0.5}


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
      algorithm: a user's own, in place of the built-in one of that name.
    """

    name: str
    params: Tree
    settings: Mapping[str, Any]
    algorithm: Algorithm1 | None = None

    @property
    def method(self) -> BoostMethod:
        """For `evaluate` and `run_day`."""
        if self.algorithm:
            recipe = methods.of_algorithm(self.algorithm)
        else:
            recipe = methods.named(self.name, self.has_ramp)
        trainable = methods.trainable_of(recipe, self.name)
        trainable = (
            trainable.under(self.settings) if isinstance(trainable, Algorithm1) else trainable
        )
        return trainable.method(as_arrays(self.params)).replace(
            uses_quality=recipe.uses_quality, quality_weight=self.quality_weight
        )

    @property
    def has_ramp(self) -> bool:
        """Whether it is a robust policy of formats 1 to 5."""
        return isinstance(self.params.knobs, RampKnobs)

    @property
    def has_later_knobs(self) -> bool:
        """Whether it is a robust policy that format 6 cannot describe."""
        return any(getattr(self.params.knobs, name, x) != x for name, x in LATER_KNOBS.items())

    @property
    def quality_weight(self) -> float:
        """In the score. Served offers include it."""
        return self.settings.get("quality_weight", 1.0)

    @property
    def digest(self) -> str:
        """Of all that was trained and fitted. It is the same in every release."""
        params = self.params
        if isinstance(params.knobs, TariffKnobs) and not self.has_later_knobs:
            params = params._replace(knobs=params.knobs[: -len(LATER_KNOBS)])
        weight = [] if self.quality_weight == 1 else [np.float32(self.quality_weight)]
        return files.digest([jax.tree.map(np.float32, params), weight])

    def fitted_as(self, method: BoostMethod) -> "Policy":
        """With the knobs of a method that was made from it."""
        weight = float(str(method.quality_weight))  # Through text, to keep its few digits.
        settings = {**self.settings, **({} if weight == 1 else {"quality_weight": weight})}
        return dataclasses.replace(self, params=method.params, settings=settings)

    def faded(self, fade: float) -> "Policy":
        """Part of the way to no boost, from 0 to 1. It goes on from this policy's states."""
        if not (fade := FADE.read(fade)):
            return self
        knobs, kept = self.params.knobs, 1 - fade**_FLOORS_LINGER
        floors = {
            x: kept * getattr(knobs, x) for x in knobs._fields if x in ("reserve", "soft_floor")
        }
        knobs = knobs._replace(strength=(1 + knobs.strength) ** (1 - fade) - 1, **floors)
        params = self.params._replace(knobs=jax.tree.map(np.float32, knobs))
        settings = {**self.settings, "quality_weight": fade + (1 - fade) * self.quality_weight}
        return dataclasses.replace(self, params=params, settings=settings)

    def start_day(
        self,
        budgets: ArrayLike,
        cpas: ArrayLike,
        impressions: ArrayLike,
        mean_values: ArrayLike,
        mean_quality: ArrayLike,
        candidates: float | None = None,
    ) -> ServingState:
        """Opens a day's first tick, given that tick's expected traffic (see `News`).

        If requests list only some advertisers, `candidates` is how many on average. By default it
        is as in training.
        """
        budgets, cpas, values, quality = _vectors(None, budgets, cpas, mean_values, mean_quality)
        news = News._make((budgets, jnp.zeros_like(budgets), 0.0, impressions, values, quality))
        candidates = self.settings.get("mean_candidates") if candidates is None else candidates
        if candidates is not None and not candidates > 0:
            raise InputError(f"candidates must be a positive number, got {candidates}")
        sparsity = Sparsity(min(candidates / len(budgets), 1.0)) if candidates else None
        return self._start(budgets, cpas, _floats(news), sparsity)

    def next_tick(self, state: ServingState, news: News) -> ServingState:
        """Opens the next tick."""
        vectors = (news.remaining, news.value_won, news.mean_values, news.mean_quality)
        _vectors(len(state.context.budgets), *vectors)
        return self._next(state, _floats(news))

    def offer(
        self,
        state: ServingState,
        values: ArrayLike,
        quality: ArrayLike,
        present: ArrayLike = True,
        advertisers: ArrayLike | None = None,
    ) -> AnyOffer:
        """The offer for one request `[n]`, or for a batch of them `[m, n]`.

        It is an `Offer` of boosts and reserves, or from the robust methods a `RampOffer`.
        `quality` includes ξ. `present` marks the candidates; the others get 0.

        With `advertisers`, the arrays are `[k]` or `[m, k]`, and it holds each entry's index in the
        day's advertisers, in any order, and once for each of a campaign's ads. The time then does
        not depend on the size of the market.
        """
        values, quality, present = (
            x if hasattr(x, "shape") else jnp.asarray(x) for x in (values, quality, present)
        )
        shape, count = jnp.shape(values), len(state.context.budgets)
        if advertisers is not None:
            advertisers = _checked_lists(advertisers, present, shape, count)
            count = shape[-1]
        if jnp.shape(quality) != shape or len(shape) not in (1, 2) or shape[-1] != count:
            raise InputError(
                f"values and quality must both be [{count}] or [requests, {count}], "
                f"got {shape} and {jnp.shape(quality)}"
            )
        return self._offer(state, values, quality, present, advertisers)

    def table(self, state: ServingState) -> "pd.DataFrame":
        """The tick's offers, with a row for each campaign. It refuses a policy that is not linear.

        Each field of the offer is `max(FIELD_v × v + FIELD_q × q, 0)`. If the score counts quality
        less than once, `quality_weight` says how much, and the boosts leave that out.
        """
        return table_of(self.name, self.method, state.method, state.context)

    @in_float32
    @functools.partial(jax.jit, static_argnums=0)
    def _start(
        self, budgets: jax.Array, cpas: jax.Array, news: News, sparsity: Sparsity | None
    ) -> ServingState:
        ticks, money_units = self.settings["ticks"], self.settings["value_units"] == "money"
        scale = jax.tree.map(jnp.float32, self.settings.get("rank_scale"))
        context = before_the_day(budgets, cpas, ticks, money_units, sparsity, scale)
        method = self.method
        return self._next(ServingState(context, method.init(method.params, context)), news)

    @in_float32
    @functools.partial(jax.jit, static_argnums=0)
    def _next(self, state: ServingState, news: News) -> ServingState:
        method = self.method
        news = news._replace(mean_quality=method.weighed(news.mean_quality))
        context = open_next(state.context, news, self.settings["eta"])
        return ServingState(context, method.begin_tick(method.params, state.method, context))

    @in_float32
    @functools.partial(jax.jit, static_argnums=0)
    def _offer(
        self,
        state: ServingState,
        values: jax.Array,
        quality: jax.Array,
        present: jax.Array,
        advertisers: jax.Array | None,
    ) -> AnyOffer:
        method, zero = self.method, jnp.int32(0)
        order = None

        def rows(array: jax.Array) -> jax.Array:
            return _reordered(jnp.atleast_2d(jnp.broadcast_to(array, values.shape)).T, order)

        if advertisers is not None:
            order = jnp.argsort(rows(advertisers), axis=0)  # Ties go by index, as in the simulator.
            advertisers = jnp.clip(rows(advertisers), 0, len(state.context.budgets) - 1)
        mask = rows(present).astype(bool)
        v, q = (jnp.where(mask, rows(x), 0).astype(jnp.float32) for x in (values, quality))
        lots = Lots(v, method.weighed(q), mask, state.context.tick, zero, zero + 1, advertisers)
        offer = method.step(method.params, state.method, state.context, lots)
        if self.quality_weight != 1:  # A server adds `q` once.
            offer = offer._replace(boosts=offer.boosts + lots.quality - q)
        back = None if order is None else jnp.argsort(order, axis=0)
        return type(offer)(
            *(_reordered(jnp.where(mask, x, 0), back).T.reshape(values.shape) for x in offer)
        )


def _reordered(array: jax.Array, order: jax.Array | None) -> jax.Array:
    return array if order is None else jnp.take_along_axis(array, order, axis=0)


def _checked_lists(
    advertisers: ArrayLike, present: ArrayLike, shape: tuple, count: int
) -> ArrayLike:
    """Under `jit` the indices cannot be seen, and those out of range are clipped."""
    traced = any(isinstance(x, jax.core.Tracer) for x in (advertisers, present))
    ids = jnp.asarray(advertisers) if traced else np.asarray(advertisers)
    if ids.shape != shape or not ids.ndim or not shape[-1] or ids.dtype.kind not in "iu":
        raise InputError(
            f"advertisers must be whole numbers in the shape of values, {shape}, with at least "
            f"one in a request; got {ids.dtype} of shape {ids.shape}"
        )
    if not traced and (np.asarray(present, bool) & ((ids < 0) | (ids >= count))).any():
        raise InputError(f"advertisers must be indices from 0 to {count - 1}")
    return ids.astype(np.int32)


def _floats(news: News) -> News:
    return News(*(jnp.asarray(field, jnp.float32) for field in news))


def _vectors(length: int | None, *arrays: ArrayLike) -> list[jax.Array]:
    vectors = [jnp.asarray(array, jnp.float32) for array in arrays]
    shapes = [vector.shape for vector in vectors]
    if any(shape != (length or vectors[0].size,) for shape in shapes):
        raise InputError(f"expected one entry per advertiser in each argument, got shapes {shapes}")
    return vectors
