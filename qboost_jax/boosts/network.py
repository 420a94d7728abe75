"""The paper's boost network, with features on the leading axis."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax.boosts.gradients import product, relu_with_dropout
from qboost_jax.errors import InputError
from qboost_jax.support import draws
from qboost_jax.support.pytrees import Tree

FEATURES = 4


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


class Layer(nn.Module):
    """`W @ x + b` on `[features, rows]`: long contiguous rows keep small products fast."""

    width: int
    gain: float

    @nn.compact
    def __call__(self, x: jax.Array, training: bool = False) -> jax.Array:
        xavier = nn.initializers.variance_scaling(self.gain**2, "fan_avg", "uniform")
        kernel = self.param("kernel", xavier, (self.width, len(x)))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        return (product(kernel, x) if training else kernel @ x) + bias[:, None]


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


class Network(NamedTuple):
    """Any boost network, as two functions.

    Attributes:
      init: `key -> weights`.
      apply: `(weights, features [4, ...], dropout seed or None) -> raw boosts [...]`.
    """

    init: Callable[[jax.Array], Tree]
    apply: Callable[[Tree, jax.Array, jax.Array | None], jax.Array]


def as_network(module: Any) -> Network:  # noqa: ANN401
    """The paper's for None, or a Flax module (Linen or NNX) from `[..., 4]` to `[..., 1]`."""
    if module is None or isinstance(module, Network):
        return module or Network(init_network, raw_boosts)
    init: Callable
    call: Callable
    if isinstance(module, nn.Module):
        init, call = lambda key: module.init(key, jnp.zeros((1, 1, FEATURES))), module.apply
    else:
        nnx = sys.modules.get("flax.nnx")  # Not imported here: it fails beside too new a JAX.
        if nnx is None or not isinstance(module, nnx.Module):
            raise InputError(f"network must be a Flax module, such as MyNetwork(); got {module!r}")
        graph, first, *fixed = nnx.split(module, nnx.Param, ...)
        init, call = lambda key: first, lambda weights, x: nnx.merge(graph, weights, *fixed)(x)

    def apply(weights: Tree, features: jax.Array, dropout_seed: jax.Array | None) -> jax.Array:
        raw: Any = call(weights, inputs := jnp.moveaxis(features, 0, -1))
        if (shape := getattr(raw, "shape", None)) != (*inputs.shape[:-1], 1):
            raise InputError(
                f"a network maps [..., {FEATURES}] to [..., 1]; given {inputs.shape}, "
                f"{type(module).__name__} returned {shape or type(raw).__name__}"
            )
        return raw[..., 0]

    return Network(init, apply)
