"""Exports a policy with `jax.export`, for a process that has JAX and nothing of ours."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib
from jax import export

from qboost_jax.boosts.context import News
from qboost_jax.errors import InputError
from qboost_jax.serving.policy import Policy
from qboost_jax.support import files
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree

PLATFORMS = ("cpu", "cuda", "tpu")
_INDEX = "export.json"


@in_float32
def export_policy(
    policy: Policy, advertisers: int, folder: files.PathLike, candidates: int | None = None
) -> None:
    """Writes `start_day.jax`, `next_tick.jax` and `offer.jax` to a new folder.

    They are `Policy`'s functions of the same names, with the weights built in, the state as a flat
    list of arrays, and `News` as six arguments. `offer` takes any number of requests.
    With `candidates`, each request lists that many, and `offer` also takes their `advertisers`.
    """
    if advertisers < 1:
        raise InputError(f"advertisers must be at least 1, got {advertisers}")
    if candidates is not None and not 1 <= candidates <= advertisers:
        raise InputError(f"candidates must be between 1 and {advertisers}, got {candidates}")
    number, vector = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((), (advertisers,)))
    batch = export.symbolic_shape(f"requests, {candidates or advertisers}")
    matrix, mask, ids = (
        jax.ShapeDtypeStruct(batch, kind) for kind in (jnp.float32, bool, jnp.int32)
    )
    request = {"values": matrix, "quality": matrix, "present": mask}
    request |= {"advertisers": ids} if candidates else {}
    # Lists may be padded to `candidates`, so a policy's own mean length is kept where it can be.
    mean = candidates and min(candidates, policy.settings.get("mean_candidates", candidates))
    open_day = functools.partial(policy.start_day, candidates=mean)
    opening = {"budgets": vector, "cpas": vector, "impressions": number}
    opening |= {"mean_values": vector, "mean_quality": vector}
    shapes, structure = jax.tree.flatten(jax.eval_shape(open_day, *opening.values()))
    state = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in shapes]
    news = News._make((vector, vector, number, number, vector, vector))._asdict()

    opened = jax.tree.unflatten(structure, state)
    fields = jax.eval_shape(policy.offer, opened, vector, vector)._fields

    def start_day(*arguments: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(open_day(*arguments))

    def next_tick(flat: Tree, *told: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(policy.next_tick(jax.tree.unflatten(structure, flat), News(*told)))

    def offer(flat: Tree, *request: jax.Array) -> tuple:
        return tuple(policy.offer(jax.tree.unflatten(structure, flat), *request))

    functions: dict[Callable, dict[str, Tree]] = {
        start_day: opening,
        next_tick: {"state": state, **news},
        offer: {"state": state, **request},
    }
    with files.new_folder(folder, "export", _INDEX) as draft:
        for function, arguments in functions.items():
            exported = export.export(jax.jit(function), platforms=PLATFORMS)(*arguments.values())
            (draft / f"{function.__name__}.jax").write_bytes(exported.serialize())
        signatures = {
            function.__name__: list(arguments) for function, arguments in functions.items()
        }
        about = {
            "method": policy.name,
            "settings": policy.settings,
            "advertisers": advertisers,
            "candidates": candidates,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
        }
        files.write_json(draft / _INDEX, {**about, "arguments": signatures, "offer": fields})
