"""The rule of `tariff.py`, with μ forecast by a small network that suits any market."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax.boosts.base import BoostMethod, Context, no_state
from qboost_jax.boosts.features import FEATURES, FIRST_GUESS, TIME, features
from qboost_jax.boosts.tariff import TariffKnobs, under_tariff
from qboost_jax.boosts.track import Track
from qboost_jax.support.pytrees import Tree

_TIMES_OF_DAY = 48
#: The layer that learns what is special about each time of day in one market.
DAILY = "daily"


class Planner(nn.Module):
    """Reads one advertiser at a time, so it serves any number of them in any order."""

    width: int = 48

    @nn.compact
    def __call__(self, rows: jax.Array) -> jax.Array:
        """Maps `[..., FEATURES]` to the logit of μ."""
        hour = jnp.round(rows[..., TIME] * _TIMES_OF_DAY).astype(jnp.int32) % _TIMES_OF_DAY
        zeros = nn.initializers.zeros
        daily = nn.Embed(_TIMES_OF_DAY, self.width, embedding_init=zeros, name=DAILY)(hour)
        x = nn.relu(nn.Dense(self.width)(rows) + daily)
        x += nn.relu(nn.Dense(self.width)(x))
        guess = sum(weight * rows[..., place] for place, weight in FIRST_GUESS.items())
        return guess + nn.Dense(1, kernel_init=zeros)(x)[..., 0]


@jax.jit
def init_planner(key: jax.Array) -> Tree:
    """Fresh weights for `Planner`."""
    return Planner().init(key, jnp.zeros((1, FEATURES)))


def logits(weights: Tree, rows: jax.Array) -> jax.Array:
    return Planner().apply(weights, rows)  # type: ignore[return-value]


class RobustParams(NamedTuple):
    weights: Tree
    profile: Tree  # as in `Descent`
    knobs: TariffKnobs


def read_and_plan(params: RobustParams, track: Track, context: Context) -> tuple[jax.Array, ...]:
    """The features `[FEATURES, n]`, and μ `[n]`."""
    read = features(params.profile, params.knobs.price, track, context)
    return read, nn.sigmoid(logits(params.weights, read.T))


def _plan(
    params: RobustParams, state: Tree, track: Track, context: Context
) -> tuple[Tree, jax.Array]:
    return state, read_and_plan(params, track, context)[1]


def qboost_robust(params: RobustParams) -> BoostMethod:
    return under_tariff(no_state, _plan, params)
