"""Lets several hosts run one command together, on JAX's distributed runtime.

Each host runs its own images on its own devices. The hosts share only the workdir, and wait for
each other at a few barriers.
"""

import glob
import importlib.util
import itertools
import os
from typing import Any

import jax

from rolebreak_jax.errors import RoleBreakError, reason

# How long a host waits for the others. It is long because one host may have hours of work left when
# another is done. A host that dies is still noticed soon, by its missing heartbeats.
_PATIENCE_SECONDS = 14 * 24 * 3600
_barriers = itertools.count()


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connects this process to the other hosts of the run, if there are any.

    With all three arguments, it joins the hosts that they describe. With none, it detects a TPU pod
    or a Slurm step of several tasks. `processes=1` alone turns that detection off.
    """
    options: dict[str, Any]
    if coordinator is not None and processes is not None and process_id is not None:
        if not (0 <= process_id < processes and coordinator.rpartition(":")[2].isdigit()):
            raise RoleBreakError(
                "--coordinator_address is HOST:PORT, and --process_id runs from 0 to one less "
                "than --num_processes."
            )
        options = {
            "coordinator_address": coordinator,
            "num_processes": processes,
            "process_id": process_id,
            "cluster_detection_method": "deactivate",
        }
    elif (coordinator, processes, process_id) == (None, 1, None):
        return
    elif (coordinator, processes, process_id) != (None, None, None):
        raise RoleBreakError(
            "Give --coordinator_address, --num_processes and --process_id together, or none."
        )
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        options = {"local_device_ids": _slurm_devices()}
    elif _on_tpu_vm():
        options = {}
    else:
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if not _on_tpu_vm() and "xla_gpu_shard_autotuning" not in flags:
        # XLA divides its autotuning among hosts by default. Ours compile different shapes at
        # different times, so they would be left waiting for each other.
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()
    try:
        jax.distributed.initialize(shutdown_timeout_seconds=_PATIENCE_SECONDS, **options)
    except (ValueError, RuntimeError) as error:
        raise RoleBreakError(
            f"Cannot join the other hosts: {reason(error)} To run on this host "
            "alone, pass --num_processes=1."
        ) from error


def _slurm_devices() -> list[int] | None:
    """Returns the GPUs that this Slurm task should use, or None to let JAX choose.

    JAX gives a node's Nth task the Nth GPU. That is wrong for a task that is alone on its node,
    which should take them all, and for a task that can see only its own GPU.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    alone = os.environ["SLURM_STEP_NUM_TASKS"] == os.environ.get("SLURM_STEP_NUM_NODES")
    if not visible or ("," in visible and not alone) or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    return list(range(len(visible.split(","))))


def _on_tpu_vm() -> bool:
    has_chips = glob.glob("/dev/accel[0-9]*") or glob.glob("/dev/vfio/[0-9]*")
    wanted = "tpu" in (os.environ.get("JAX_PLATFORMS") or "tpu")
    return bool(wanted and has_chips and importlib.util.find_spec("libtpu"))


def is_lead() -> bool:
    """Whether this is the first host, which does the work that must happen only once."""
    return jax.process_index() == 0


def owns(shard: int) -> bool:
    return shard % jax.process_count() == jax.process_index()


def wait_for_all() -> None:
    if jax.process_count() > 1:
        # Unlike a collective on the devices, this barrier can wait for as long as we like.
        from orbax.checkpoint import multihost

        barrier = multihost.get_barrier_sync_fn()
        barrier(key=f"rolebreak-{next(_barriers)}", timeout_ms=_PATIENCE_SECONDS * 1000)
