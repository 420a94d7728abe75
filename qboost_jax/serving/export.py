"""Exports a policy with `jax.export`, for a process that has JAX and nothing of ours."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import export

from qboost_jax import files
from qboost_jax.boosts.context import News
from qboost_jax.errors import InputError
from qboost_jax.pytrees import Tree
from qboost_jax.serving.policy import Policy

PLATFORMS = ("cpu", "cuda", "tpu")


def export_policy(policy: Policy, advertisers: int, folder: files.PathLike) -> None:
    """Writes `start_day.jax`, `next_tick.jax` and `offer.jax` to a new folder.

    They are `Policy`'s functions of the same names, with the weights built in, the state as a flat
    list of arrays, and `News` as six arguments. `offer` takes any number of requests.
    """
    path = files.new_folder(folder, "export")
    if advertisers < 1:
        raise InputError(f"advertisers must be at least 1, got {advertisers}")
    number, vector = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((), (advertisers,)))
    batch = export.symbolic_shape(f"requests, {advertisers}")
    matrix, mask = (jax.ShapeDtypeStruct(batch, dtype) for dtype in (jnp.float32, jnp.bool))
    opening = {"budgets": vector, "cpas": vector, "impressions": number}
    opening |= {"mean_values": vector, "mean_quality": vector}
    shapes, structure = jax.tree.flatten(jax.eval_shape(policy.start_day, *opening.values()))
    state = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in shapes]
    news = News._make((vector, vector, number, number, vector, vector))._asdict()

    opened = jax.tree.unflatten(structure, state)
    fields = jax.eval_shape(policy.offer, opened, vector, vector)._fields

    def start_day(*arguments: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(policy.start_day(*arguments))

    def next_tick(flat: Tree, *told: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(policy.next_tick(jax.tree.unflatten(structure, flat), News(*told)))

    def offer(flat: Tree, *request: jax.Array) -> tuple:
        return tuple(policy.offer(jax.tree.unflatten(structure, flat), *request))

    functions: dict[Callable, dict[str, Tree]] = {
        start_day: opening,
        next_tick: {"state": state, **news},
        offer: {"state": state, "values": matrix, "quality": matrix, "present": mask},
    }
    with files.atomic(path) as draft:
        draft.mkdir()
        for function, arguments in functions.items():
            exported = export.export(jax.jit(function), platforms=PLATFORMS)(*arguments.values())
            (draft / f"{function.__name__}.jax").write_bytes(exported.serialize())
        signatures = {
            function.__name__: list(arguments) for function, arguments in functions.items()
        }
        about = {"method": policy.name, "settings": policy.settings, "advertisers": advertisers}
        files.write_json(draft / "export.json", {**about, "arguments": signatures, "offer": fields})
