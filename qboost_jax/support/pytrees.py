"""Frozen dataclasses that JAX can trace, and helpers for trees of arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from flax import struct

from qboost_jax.support.precision import in_float32

T = TypeVar("T")

#: Parameters or state whose structure belongs to one method, bidder or optimiser.
Tree: TypeAlias = Any

#: Base class of frozen dataclasses whose fields are traced, unless marked `pytree_node=False`.
Node = struct.PyTreeNode


@in_float32
def as_arrays(tree: T) -> T:
    """Turns Python numbers into strongly typed arrays, so that `jit` sees one signature."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)


@in_float32
def on_device(tree: T) -> T:
    """Saves copying `tree` at every call. With several devices it stays, for any to take."""
    return tree if jax.device_count() > 1 else jax.device_put(tree)


def stack(trees: Sequence[T]) -> T:
    """Joins trees of one structure along a new leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def take(tree: T, index: int | slice | jax.Array) -> T:
    """Indexes the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: T, index: int | jax.Array, row: T) -> T:
    """Returns `tree` with `row` written at `index` of every leaf's leading axis."""
    return jax.tree.map(lambda rows, leaf: rows.at[index].set(leaf), tree, row)


def zeros(row: T, *leading: int) -> T:
    """Zeros shaped like `row`, with extra leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), row)


def are_alike(*trees: Tree) -> bool:
    """Whether they have one structure, and the same shapes and types."""
    forms = [jax.tree.flatten(tree) for tree in trees]
    return len({(form, *((x.shape, x.dtype) for x in leaves)) for leaves, form in forms}) == 1


def when(due: jax.Array, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` if it is `due`. Unlike a `cond`, a loop of one turn copies nothing."""
    return jax.lax.fori_loop(0, due.astype(jnp.int32), lambda _, tree: change(tree), tree)


def in_memory(tree: T, true: jax.Array) -> T:
    """`tree`, computed before its uses. `true` is a condition that the compiler cannot foresee.

    On a CPU, XLA fuses look-ups into the arithmetic that follows, which then does not vectorise.
    It ignores `optimization_barrier` there, but fuses nothing into a branch.
    """
    return jax.lax.cond(true, lambda: tree, lambda: zeros(tree))
