"""The paper's boost network, with features on the leading axis."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree

FEATURES = 4

#: `raw_boosts`, or a form of it with another way to its gradient.
Network: TypeAlias = Callable[[Tree, jax.Array, jax.Array | None], jax.Array]


class Subset(NamedTuple):
    """Some of the entries of a larger input, which keep the dropout that they have there."""

    places: jax.Array
    total: int


def kept_units(
    shape: tuple[int, ...], rate: float, seed: jax.Array, subset: Subset | None = None
) -> jax.Array:
    """Dropout's mask. `jax.random.bernoulli` would cost several times the network itself."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    if subset is not None:
        units = jnp.arange(shape[0], dtype=jnp.uint32)[:, None]
        index = units * subset.total + subset.places.astype(jnp.uint32)
    return draws.fold_in_loop(seed, index) >= jnp.uint32(rate * 2**32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def relu_with_dropout(x: jax.Array, kept: jax.Array, rate: float) -> jax.Array:
    """Its derivative is read from its result, so the mask is neither kept nor drawn again."""
    return jnp.where(kept, nn.relu(x) * (1 / (1 - rate)), 0)


@relu_with_dropout.defjvp
def _relu_with_dropout_jvp(rate: float, primals: tuple, tangents: tuple) -> tuple:
    result = relu_with_dropout(*primals, rate)
    return result, jnp.where(result > 0, tangents[0], 0) * (1 / (1 - rate))


@jax.custom_vjp
def _product(kernel: jax.Array, x: jax.Array) -> jax.Array:
    """`kernel @ x`, with a quicker backward pass."""
    return kernel @ x


def _product_backward(inputs: tuple, cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
    kernel, x = inputs
    # XLA would fold the transposition into the product, and then not use its fastest routine.
    transposed = jax.lax.optimization_barrier(kernel.T) if len(kernel) > 1 else kernel.T
    return jax.lax.dot_general(cotangent, x, (((1,), (1,)), ((), ()))), transposed @ cotangent


_product.defvjp(lambda kernel, x: (kernel @ x, (kernel, x)), _product_backward)


class Layer(nn.Module):
    """`W @ x + b` on `[features, rows]`: long contiguous rows keep small products fast."""

    width: int
    gain: float

    @nn.compact
    def __call__(self, x: jax.Array, training: bool = False) -> jax.Array:
        xavier = nn.initializers.variance_scaling(self.gain**2, "fan_avg", "uniform")
        kernel = self.param("kernel", xavier, (self.width, len(x)))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        return (_product(kernel, x) if training else kernel @ x) + bias[:, None]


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
        x, training = features.reshape(len(features), -1), dropout_seed is not None
        for depth, width in enumerate(self.hidden):
            x = Layer(width, self.gain)(x, training)
            if dropout_seed is None:
                x = nn.relu(x)
            else:
                kept = kept_units(x.shape, self.rate, draws.fold(dropout_seed, depth), subset)
                x = relu_with_dropout(x, kept, self.rate)
        return nn.softplus(Layer(1, self.gain)(x, training).reshape(features.shape[1:])) + 0.01


def raw_boosts(
    weights: Tree, features: jax.Array, dropout_seed: jax.Array | None, subset: Subset | None = None
) -> jax.Array:
    """`BoostNetwork` as a function."""
    return jnp.asarray(BoostNetwork().apply(weights, features, dropout_seed, subset))


@jax.jit
def init_network(key: jax.Array) -> Tree:
    """Fresh weights for `BoostNetwork`."""
    return BoostNetwork().init(key, jnp.zeros((FEATURES, 1)))
