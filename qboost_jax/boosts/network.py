"""The paper's boost network, with features on the leading axis."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax import draws
from qboost_jax.pytrees import Tree

FEATURES = 4

#: `raw_boosts`, or a form of it with another way to its gradient.
Network: TypeAlias = Callable[[Tree, jax.Array, jax.Array | None], jax.Array]


class Subset(NamedTuple):
    """Some of the entries of a larger input, which keep the dropout that they have there."""

    places: jax.Array
    total: int


def dropout(
    hidden: jax.Array, rate: float, seed: jax.Array, subset: Subset | None = None
) -> jax.Array:
    """Inverted dropout. `jax.random.bernoulli` would cost several times the network itself."""
    index = jnp.arange(hidden.size, dtype=jnp.uint32).reshape(hidden.shape)
    if subset is not None:
        units = jnp.arange(len(hidden), dtype=jnp.uint32)[:, None]
        index = units * subset.total + subset.places.astype(jnp.uint32)
    bits = draws.fold(seed, index)
    return jnp.where(bits >= jnp.uint32(rate * 2**32), hidden * (1 / (1 - rate)), 0)


class Layer(nn.Module):
    """`W @ x + b` on `[features, rows]`: long contiguous rows keep small products fast."""

    width: int
    gain: float

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        xavier = nn.initializers.variance_scaling(self.gain**2, "fan_avg", "uniform")
        kernel = self.param("kernel", xavier, (self.width, len(x)))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        return kernel @ x + bias[:, None]


class BoostNetwork(nn.Module):
    """4 → 32 → 16 → 1 with ReLU, dropout 0.2, softplus + 0.01 and Xavier gain 0.01."""

    hidden: tuple[int, ...] = (32, 16)
    rate: float = 0.2
    gain: float = 0.01

    @nn.compact
    def __call__(
        self,
        features: jax.Array,
        dropout_seed: jax.Array | None = None,
        subset: Subset | None = None,
    ) -> jax.Array:
        """Maps `[4, ...]` features to `[...]` raw boosts; a seed turns dropout on."""
        x = features.reshape(len(features), -1)
        for depth, width in enumerate(self.hidden):
            x = nn.relu(Layer(width, self.gain)(x))
            if dropout_seed is not None:
                x = dropout(x, self.rate, draws.fold(dropout_seed, depth), subset)
        return nn.softplus(Layer(1, self.gain)(x).reshape(features.shape[1:])) + 0.01


def raw_boosts(
    weights: Tree, features: jax.Array, dropout_seed: jax.Array | None, subset: Subset | None = None
) -> jax.Array:
    """`BoostNetwork` as a function."""
    return jnp.asarray(BoostNetwork().apply(weights, features, dropout_seed, subset))


@jax.jit
def init_network(key: jax.Array) -> Tree:
    """Fresh weights for `BoostNetwork`."""
    return BoostNetwork().init(key, jnp.zeros((FEATURES, 1)))
