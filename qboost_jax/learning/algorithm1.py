"""The paper's Algorithm 1, with each part as an argument. Numbers are the lines of its listing."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from qboost_jax.auction.formats import Auction
from qboost_jax.auction.welfare import soft_welfare
from qboost_jax.boosts.base import BoostMethod, Cleared, Context, Lots, no_state
from qboost_jax.boosts.dual import headroom
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.network import as_network
from qboost_jax.boosts.projections import project_c_competitive, project_euclidean
from qboost_jax.boosts.qboost import PROJECTIONS, Frozen, Projection, QBoostParams, Scales
from qboost_jax.errors import InputError, check_choice
from qboost_jax.learning.learner import TrainState, at_rate, descend
from qboost_jax.support.pytrees import Tree

#: What each of our optimisers does to a gradient, before the learning rate.
OPTIMISERS = {"adam": optax.scale_by_adam(eps=1e-6), "sgd": optax.identity()}


def welfare_loss(*arguments: Any) -> jax.Array:  # noqa: ANN401
    """The paper's `Wel_opt − soft welfare`, without the first term, which has no gradient."""
    return -soft_welfare(*arguments)


@dataclasses.dataclass(frozen=True)
class Algorithm1:
    """A boost network that learns once a tick. It stands wherever a method does, and is trained.

    Attributes:
      network: a Flax module from `[..., 4]` to `[..., 1]`; by default the paper's.
      loss: takes the six arguments of `soft_welfare`, and returns a sum over the impressions. If
        it has an argument `headroom`, that is the value which each budget can still count.
      optimiser: any optax optimiser, or `adam` or `sgd` on the run's schedule.
      projection: `algorithm2`, `euclidean`, `none`, or a function like `project_c_competitive`.
        Like `optimiser`, it is by default the run's setting of that name.
    """

    network: Any = dataclasses.field(default=None, hash=False)
    loss: Callable[..., jax.Array] | None = None
    optimiser: optax.GradientTransformation | str | None = None
    projection: Projection | None = None
    scales: Scales = dataclasses.field(default=Scales(), kw_only=True)

    def first_params(self, key: jax.Array) -> QBoostParams:
        return QBoostParams(as_network(self.network).init(key), Knobs())  # 1–2: random weights θ

    # 3–5: `training.train_days` plays each day afresh, and `online.py` makes these calls each tick.

    def boosts(
        self, weights: Tree, context: Context, lots: Lots, dropout: jax.Array | None = None
    ) -> jax.Array:
        features = self.scales.features(context, lots)  # 6: v, q, B and t. 7: γ gives `context.c`.
        raw = as_network(self.network).apply(weights, features, dropout)  # 8: z̃ = F_θ(v, q, B, t)
        return self.scales.project(self.projection or PROJECTIONS[0], raw, context, lots)  # 9: z

    def objective(
        self, weights: Tree, context: Context, cleared: Cleared, tau: jax.Array, auction: Auction,
        dropout: jax.Array | None,
    ) -> tuple[jax.Array, jax.Array]:  # fmt: skip
        """The loss and the soft welfare, once the auctions have run with these boosts."""
        lots, bids = cleared.lots, jnp.where(cleared.competing, cleared.weighted_bids, jnp.nan)
        boosts = self.boosts(weights, context, lots, dropout)
        played = (lots.values.T, bids.T, lots.quality.T, boosts.T, tau, auction)
        return self._loss(context, lots, *played), soft_welfare(*played)  # 10–11: L_t

    def update(
        self, state: TrainState, gradient: Tree, loss: jax.Array, rate: jax.Array
    ) -> TrainState:
        return descend(self.optimiser_at(rate), state, gradient, value=loss)  # 12: θ ← θ − α ∇L_t

    # 13: the day loop books what was spent, and moves the quality scores.

    def method(self, params: QBoostParams) -> BoostMethod:
        forward = dataclasses.replace(self, loss=None, optimiser=None)
        return BoostMethod(no_state, Frozen(forward), params)  # 16: the trained model F_θ

    # The rest is not the paper's: it checks the arguments, and fills in those that were left out.

    def __post_init__(self) -> None:
        as_network(self.network)
        if not (self.loss is None or callable(self.loss)):
            raise InputError(f"loss must be a function like qb.soft_welfare, got {self.loss!r}")
        if not isinstance(self.optimiser, optax.GradientTransformation | None):
            check_choice("optimiser", self.optimiser, [*OPTIMISERS, "or optax.adam(0.01), say"])
        # As names, our own two also leave out absent advertisers, and can be stored.
        for name, ours in zip(PROJECTIONS, (project_c_competitive, project_euclidean), strict=True):
            if self.projection is ours:
                object.__setattr__(self, "projection", name)
        if not (self.projection is None or callable(self.projection)):
            check_choice("projection", self.projection, (*PROJECTIONS, "none"))

    def under(self, settings: Mapping[str, Any]) -> "Algorithm1":
        """With the settings of a run or of a stored policy for what it leaves open."""
        projection = self.projection or settings.get("projection", PROJECTIONS[0])
        cap = settings.get("boost_cap") if projection == "euclidean" else None
        return dataclasses.replace(
            self,
            optimiser=self.optimiser or settings.get("optimiser"),
            projection=projection,
            scales=self.scales._replace(cap=self.scales.cap or cap),
        )

    def optimiser_at(self, rate: jax.Array | float) -> optax.GradientTransformation:
        """A user's own has its own learning rate."""
        if isinstance(self.optimiser, optax.GradientTransformation):
            return self.optimiser
        return at_rate(OPTIMISERS[self.optimiser or "adam"], rate)

    def _loss(self, context: Context, lots: Lots, *played: Any) -> jax.Array:  # noqa: ANN401
        loss, more = self.loss or welfare_loss, {}
        if "headroom" in inspect.signature(loss).parameters:
            more["headroom"] = jnp.broadcast_to(lots.of(headroom(context)), lots.values.shape).T
        if (found := loss(*played, **more)) is None or jnp.shape(found):
            raise InputError("a loss must return one number: a sum over the impressions")
        return found
