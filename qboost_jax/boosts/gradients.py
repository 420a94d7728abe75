"""Quicker backward passes for the two networks. Their results are those of the plain operations."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp


def _transposed(matrix: jax.Array) -> jax.Array:
    """XLA would fold the transposition into a product, and then not use its fastest routine."""
    return jax.lax.optimization_barrier(matrix.T) if min(matrix.shape) > 1 else matrix.T


@jax.custom_vjp
def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right`, of two matrices."""
    return left @ right


def _backward(inputs: tuple, cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
    left, right = inputs
    of_left = jax.lax.dot_general(cotangent, right, (((1,), (1,)), ((), ())))
    return of_left, _transposed(left) @ cotangent


product.defvjp(lambda left, right: (left @ right, (left, right)), _backward)


def dense_product(x: jax.Array, kernel: jax.Array, *_: object, **__: object) -> jax.Array:
    """The `dot_general` of an `nn.Dense`."""
    return product(x.reshape(-1, len(kernel)), kernel).reshape(*x.shape[:-1], -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def relu_with_dropout(x: jax.Array, kept: jax.Array, rate: float) -> jax.Array:
    """Its derivative is read from its result, so the mask is neither kept nor drawn again."""
    return jnp.where(kept, nn.relu(x) * (1 / (1 - rate)), 0)


@relu_with_dropout.defjvp
def _relu_with_dropout_jvp(rate: float, primals: tuple, tangents: tuple) -> tuple:
    result = relu_with_dropout(*primals, rate)
    return result, jnp.where(result > 0, tangents[0], 0) * (1 / (1 - rate))
