"""Joins the processes of a run, and picks the devices that it shards over."""

import contextlib
import os
import re

import jax
from jax.sharding import Mesh

from qboost_jax.errors import InputError
from qboost_jax.market.cells import device_mesh
from qboost_jax.support.settings import Settings

_JOIN_SECONDS = 120


def _slurm_gpus(count: int) -> list[int] | None:
    """This task's `count` GPUs. Left to itself, JAX gives a Slurm task one, by its local rank."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None  # JAX reads it.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    first = count * int(os.environ["SLURM_LOCALID"])
    if visible:
        shown = len(visible.split(","))
        if shown == count:
            first = 0  # Slurm has bound GPUs to tasks, and each numbers its own from 0.
        elif shown < first + count:
            raise InputError(
                f"--devices={count} needs GPUs {first} to {first + count - 1} for this task, but "
                f"Slurm shows it {shown}; use srun --gpus-per-task={count}"
            )
    return list(range(first, first + count))


def _join(settings: Settings) -> None:
    try:
        jax.distributed.initialize(
            settings.coordinator,
            settings.processes,
            settings.process_id,
            local_device_ids=_slurm_gpus(settings.devices) if settings.slurm else None,
            cluster_detection_method="slurm" if settings.slurm else "deactivate",
            initialization_timeout=_JOIN_SECONDS,
            # Listen only on the address that was named, not on every interface.
            coordinator_bind_address=settings.coordinator,
        )
    except InputError:
        raise
    except (KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes (is this a Slurm step?): {error}"
        ) from error


def start_devices(settings: Settings) -> Mesh | None:
    """Joins the other processes, if any, and returns the devices to shard over.

    This must come before any other use of JAX.
    """
    where = (settings.coordinator, settings.processes, settings.process_id)
    across = settings.slurm or any(setting is not None for setting in where)
    if settings.devices == 1 and not across:
        return None
    if across and not settings.slurm:
        if None in where:
            raise InputError("--coordinator, --processes and --process_id go together")
        if settings.process_id >= settings.processes or not re.fullmatch(
            r".+:[0-9]{1,5}", settings.coordinator
        ):
            raise InputError("--coordinator must be HOST:PORT, and --process_id below --processes")
    if jax.config.values["jax_num_cpu_devices"] < settings.devices:
        with contextlib.suppress(RuntimeError):  # Too late if the caller has already used JAX.
            jax.config.update("jax_num_cpu_devices", settings.devices)
    if across:
        _join(settings)
    if jax.local_device_count() < settings.devices:
        raise InputError(f"--devices={settings.devices}, but there are {jax.local_device_count()}")
    processes = range(jax.process_count())
    return device_mesh([d for p in processes for d in jax.local_devices(p)[: settings.devices]])
