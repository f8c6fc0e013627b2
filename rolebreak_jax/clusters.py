"""Reads a Slurm step's or a TPU pod's layout from the environment, before JAX starts."""

import glob
import importlib.util
import re
from collections.abc import Mapping

from rolebreak_jax.errors import RoleBreakError

Environment = Mapping[str, str]

# How Slurm's variables spell a number of GPUs for each task, such as `a100:2` or `gres/gpu=2`.
_GPUS_PER_TASK = {
    "SLURM_GPUS_PER_TASK": r"(\d+)$",
    "SLURM_TRES_PER_TASK": r"gpu[^,]*[:=](\d+)(?:,|$)",
    "SLURM_GPU_BIND": r"per_task:(\d+)",
    "SLURM_TRES_BIND": r"gpu:[^+]*per_task:(\d+)",
}
# Kubernetes describes the whole pod to the TPU runtime in these. The values describe a lone host.
_LONE_TPU_HOST = {
    "TPU_HOST_BOUNDS": "1,1,1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_PROCESS_ADDRESSES": "localhost:8471",
}


def in_slurm_step(environment: Environment) -> bool:
    """Whether this process is one of several tasks that `srun` started."""
    return int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def slurm_gpus(environment: Environment) -> list[int] | None:
    """Chooses this Slurm task's GPUs, by their places among those that it can see.

    Left to itself, JAX gives a node's Nth task only the Nth GPU that it sees. That GPU does not
    exist if Slurm has bound the task to fewer, and any GPUs beyond the number of tasks stay idle.

    Returns:
      JAX's `local_device_ids`. An empty list takes all GPUs, and None leaves the choice to JAX.
    """
    if not in_slurm_step(environment) or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if (tasks := _tasks_on_node(environment)) == 1:
        return []
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    names = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if not (visible := len(names.split(",")) if names else on_node):
        return None
    per_task = max(
        int(found[1]) if (found := re.search(pattern, environment.get(name, ""))) else 0
        for name, pattern in _GPUS_PER_TASK.items()
    )
    if visible <= max(per_task, 1) or visible < on_node:
        return []  # Slurm has bound this task to GPUs of its own.
    if visible < tasks:
        raise RoleBreakError(
            f"This node has {tasks} tasks for {visible} GPUs, and each task needs a GPU's whole "
            "memory. Give srun --ntasks-per-node=1, or --gpus-per-task."
        )
    task = int(environment["SLURM_LOCALID"])
    return list(range(visible * task // tasks, visible * (task + 1) // tasks))


def _tasks_on_node(environment: Environment) -> int:
    """Slurm writes the nodes' counts as `2(x3),1`, which means 2, 2, 2, 1."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    return counts[int(environment.get("SLURM_NODEID", 0)) % len(counts)]


def tpu_chips(environment: Environment) -> int:
    """Counts this host's TPU chips, or returns 0 if JAX will not use them."""
    wanted = "tpu" in (environment.get("JAX_PLATFORMS") or "tpu")
    if not (wanted and importlib.util.find_spec("libtpu")):
        return 0
    return len(glob.glob("/dev/accel[0-9]*") or glob.glob("/dev/vfio/[0-9]*"))


def lone_tpu_settings(environment: Environment, chips: int) -> dict[str, str]:
    """Returns the variables that make one worker of a TPU pod use only its own chips.

    Without them, the TPU runtime waits for all the pod's workers, whether or not JAX's distributed
    runtime is started. A layout that the user has chosen is left alone.
    """
    chosen = {"TPU_PROCESS_BOUNDS", "TPU_VISIBLE_CHIPS", "TPU_VISIBLE_DEVICES"} & environment.keys()
    # A pod's workers have four chips in a square. A host with another number is a whole slice.
    bounds = environment.get("TPU_CHIPS_PER_HOST_BOUNDS", "2,2,1" if chips == 4 else None)
    if chosen or not chips or bounds is None:
        return {}
    replaced = {name: value for name, value in _LONE_TPU_HOST.items() if name in environment}
    return {"TPU_PROCESS_BOUNDS": "1,1,1", "TPU_CHIPS_PER_PROCESS_BOUNDS": bounds, **replaced}
