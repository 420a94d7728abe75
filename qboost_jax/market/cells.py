"""Compiles a function for one market, or for a stack of markets (*cells*) over some devices."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from qboost_jax.market.rules import Market
from qboost_jax.support import pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.tuning import Tuning, applicable

T = TypeVar("T")


def device_mesh(devices: Sequence[jax.Device] | None = None) -> Mesh:
    """One axis over the given devices, or over all devices of all processes."""
    return Mesh(np.array(devices or jax.devices()), ("devices",))


def on_mesh(array: np.ndarray, mesh: Mesh, axis: int | None) -> jax.Array:
    """Splits one axis of an array that every process holds over the mesh; None copies it."""
    spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, *mesh.axis_names)
    sharding = jax.NamedSharding(mesh, spec)
    return jax.make_array_from_callback(array.shape, sharding, lambda where: array[where])


@in_float32
def spread(trees: Sequence[T], mesh: Mesh | None = None) -> T:
    """Stacks cells. With a mesh, whose size must divide their number, each device gets some."""
    stacked = pytrees.stack(trees)
    if mesh is None:
        return stacked
    return jax.tree.map(lambda leaf: on_mesh(np.asarray(leaf), mesh, 0), stacked)


def to_host(tree: T) -> T:
    """NumPy copies of whole arrays, also of those that other processes hold parts of."""

    def whole(leaf: jax.Array) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(whole, tree)


@functools.cache
def _compile(
    function: Callable[..., T],
    axes: tuple,
    mesh: Mesh | None,
    vectorise: bool,
    consumed: int | None,
    options: tuple,
) -> Callable[..., T]:
    if axes:
        function = jax.vmap(function if vectorise else sequential_vmap(function), axes)
    if mesh is not None:
        # Cells never talk to each other, so each device runs its own loops.
        split = PartitionSpec(*mesh.axis_names)
        specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return in_float32(
        jax.jit(function, donate_argnums=consumed, compiler_options=dict(options) or None)
    )


def call(
    function: Callable[..., T],
    market: Market,
    *per_cell: object,
    shared: tuple = (),
    consumed: int | None = None,
    tuning: Tuning | None = None,
) -> T:
    """`function(market, *per_cell, *shared)` under `jit`, and `vmap` too if `market` is a stack.

    The argument in place `consumed` is updated in place, and cannot be used again.
    `tuning` applies on a CPU.
    """
    axes: tuple = ()
    mesh = None
    if market.eta.ndim:
        axes = (0,) * (1 + len(per_cell)) + (None,) * len(shared)
        sharding = getattr(market.eta, "sharding", None)
        if isinstance(sharding, jax.NamedSharding) and isinstance(sharding.mesh, Mesh):
            mesh = sharding.mesh
    options = applicable(tuning or {})
    return _compile(function, axes, mesh, market.vectorise, consumed, options)(
        market, *per_cell, *shared
    )
