"""Lets several hosts run one command together, on JAX's distributed runtime.

A Slurm step's or a TPU pod's layout is read from the environment before JAX starts. Each host runs
its own images on its own devices. The hosts share only the workdir, and wait for each other at a
few barriers. When one host stops early, it tells the others to stop too.
"""

import atexit
import contextlib
import functools
import glob
import importlib.util
import itertools
import json
import math
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Any

import jax

# JAX has no public barrier or key-value store. Its client for both is the one that Orbax uses.
from jax._src.distributed import global_state

from rolebreak_jax import progress
from rolebreak_jax.errors import RoleBreakError, reason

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


def is_whole_slice(environment: Environment) -> bool:
    """Whether the environment says that this TPU host is the only one.

    Kaggle lists it as "local", which JAX's detection would take for a host's name and wait for.
    """
    listed = environment.get("TPU_PROCESS_ADDRESSES") or environment.get("TPU_WORKER_HOSTNAMES")
    has_one_slice = environment.get("MEGASCALE_NUM_SLICES", "1") in ("", "1")
    return bool(listed) and "," not in (listed or "").strip(",") and has_one_slice


def lone_tpu_settings(environment: Environment, chips: int) -> dict[str, str]:
    """Returns the variables that make one worker of a TPU pod use only its own chips.

    Without them, the TPU runtime waits for all the pod's workers, whether or not JAX's distributed
    runtime is started. A layout that the user has chosen is left alone.
    """
    chosen = {"TPU_PROCESS_BOUNDS", "TPU_VISIBLE_CHIPS", "TPU_VISIBLE_DEVICES"} & environment.keys()
    # A pod's workers have four chips in a square. A host with another number is a whole slice.
    bounds = environment.get("TPU_CHIPS_PER_HOST_BOUNDS", "2,2,1" if chips == 4 else None)
    if chosen or not chips or bounds is None or is_whole_slice(environment):
        return {}
    replaced = {name: value for name, value in _LONE_TPU_HOST.items() if name in environment}
    return {"TPU_PROCESS_BOUNDS": "1,1,1", "TPU_CHIPS_PER_PROCESS_BOUNDS": bounds, **replaced}


JOIN_SECONDS = 300
# How long a host waits at a barrier. It is long because one host may have hours of work left when
# another is done. A host that dies is still noticed soon, by its missing heartbeats.
_PATIENCE_SECONDS = 14 * 24 * 3600
_LINGER_SECONDS = 15  # How long the coordinator outlives its own stop, at most.
_POLL_SECONDS = 0.5
_STOPS = "rolebreak/stopped/"  # Followed by a process id. The value is a status and a message.

_barriers = itertools.count()
_joined, _leaving = threading.Event(), threading.Event()
# The exit status and message of each other host that was seen to stop early.
stopped_hosts: list[tuple[int, str]] = []


def join_options(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    environment: Environment,
    on_tpu: bool,
) -> dict[str, Any] | None:
    """Returns the arguments of `jax.distributed.initialize`, or None for a host that runs alone."""
    if coordinator is not None and processes is not None and process_id is not None:
        if not (0 <= process_id < processes and coordinator.rpartition(":")[2].isdigit()):
            raise RoleBreakError(
                "--coordinator_address is HOST:PORT, and --process_id runs from 0 to one less "
                "than --num_processes."
            )
        return {
            "coordinator_address": coordinator,
            "num_processes": processes,
            "process_id": process_id,
            "local_device_ids": slurm_gpus(environment),
            "cluster_detection_method": "deactivate",
        }
    if (coordinator, processes, process_id) == (None, 1, None):
        return None
    if (coordinator, processes, process_id) != (None, None, None):
        raise RoleBreakError(
            "Give --coordinator_address, --num_processes and --process_id together, or none."
        )
    if in_slurm_step(environment):
        gpus = slurm_gpus(environment)
        return {"local_device_ids": gpus, "cluster_detection_method": "slurm"}
    return {} if on_tpu and not is_whole_slice(environment) else None


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connects this process to the other hosts of the run, if there are any.

    With all three arguments, it joins the hosts that they describe. With none, it detects a TPU pod
    or a Slurm step of several tasks. `processes=1` alone keeps to this host's own devices.
    """
    chips = tpu_chips(os.environ)
    options = join_options(coordinator, processes, process_id, os.environ, chips > 0)
    if options is None:
        os.environ.update(lone_tpu_settings(os.environ, chips))
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if not chips and "xla_gpu_shard_autotuning" not in flags:
        # XLA divides its autotuning among hosts by default. Ours compile different shapes at
        # different times, so they would be left waiting for each other.
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()
    # This service takes SIGTERM for itself, and only notes it for a training loop to ask about.
    jax.config.update("jax_enable_preemption_service", False)

    def connect() -> None:
        # JAX aborts the process when its own time limit passes, so ours must pass first.
        jax.distributed.initialize(initialization_timeout=JOIN_SECONDS + 60, **options)

    others = f"all {processes} hosts" if processes else "the other hosts"
    awaited = f"{others} to join" + (f" at {coordinator}" if coordinator else "")
    advice = "Run this command on every host, or pass --num_processes=1 to use this one alone."
    try:
        _wait(connect, f"{awaited}. {advice}", JOIN_SECONDS)
        _joined.set()
        _watch_for_stops()
        # The hosts exchange their lists of devices when the backend starts, and JAX gives them two
        # minutes for that. It must therefore start now, before any download can part them.
        _wait(jax.local_devices, "every host's devices to start.")
    except TimeoutError:
        raise RoleBreakError(f"Waited {JOIN_SECONDS} s in vain for {awaited}. {advice}") from None
    except (ValueError, RuntimeError, OSError) as error:
        raise RoleBreakError(f"Cannot join the other hosts: {reason(error)} {advice}") from error


def is_lead() -> bool:
    """Whether this is the first host, which does the work that must happen only once."""
    return jax.process_index() == 0


def owns(shard: int) -> bool:
    return shard % jax.process_count() == jax.process_index()


def wait_for_all(
    awaited: str = "the other hosts to finish their shares", quiet_seconds: float = 1
) -> None:
    """Returns when every host has made this call. It does nothing on a host that runs alone."""
    if (client := global_state.client) is not None:
        # Unlike a collective on the devices, this barrier can wait for as long as we like.
        key = f"rolebreak-{next(_barriers)}"
        barrier = functools.partial(client.wait_at_barrier, key, _PATIENCE_SECONDS * 1000)
        _wait(barrier, f"{awaited}.", quiet_seconds=quiet_seconds)


def gather(value: Any) -> list[Any]:
    """Returns the small JSON value that each host gave to this call, in the hosts' order."""
    if (client := global_state.client) is None:
        return [value]
    key = f"rolebreak/gathered/{next(_barriers)}"
    client.key_value_set(f"{key}/{jax.process_index()}", json.dumps(value))
    wait_for_all("the other hosts to get as far", quiet_seconds=30)
    found = dict(client.key_value_dir_get(f"{key}/"))
    return [json.loads(found[f"{key}/{host}"]) for host in range(jax.process_count())]


def announce_stop(status: int, message: str) -> None:
    """Tells the other hosts that this one is about to exit early, so that they stop as well."""
    _leaving.set()
    if not _joined.is_set():
        return
    with contextlib.suppress(RuntimeError):  # The coordinator may be gone.
        number = global_state.process_id
        note = json.dumps([status, f"Host {number} has stopped: {message}"])
        _client().key_value_set(f"{_STOPS}{number}", note)
        if number == 0:
            # JAX aborts every host that loses the coordinator, so the coordinator leaves last.
            deadline = time.monotonic() + _LINGER_SECONDS
            while len(_stops()) < global_state.num_processes and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS / 5)
            time.sleep(_POLL_SECONDS)


def _client() -> Any:
    return global_state.client


def _stops() -> list[tuple[int, str]]:
    return [tuple(json.loads(value)) for _, value in _client().key_value_dir_get(_STOPS)]


def _watch_for_stops() -> None:
    """Starts a thread that sends this process SIGTERM when another host announces its stop."""

    def watch() -> None:
        with contextlib.suppress(RuntimeError):  # JAX itself reports a lost coordinator.
            while not _leaving.wait(_POLL_SECONDS):
                if stops := _stops():
                    stopped_hosts.extend(stops)
                    os.kill(os.getpid(), signal.SIGTERM)
                    return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    # These run in reverse order, and before JAX's own handler closes the client.
    atexit.register(thread.join)
    atexit.register(_leaving.set)


def _wait(
    call: Callable[[], object], awaited: str, limit: float = math.inf, quiet_seconds: float = 1
) -> None:
    """Makes a blocking call into JAX, and says what is awaited if it takes more than a moment.

    The call runs in a thread of its own, so that this one can still act on signals.
    """
    outcome = futures.Future[object]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    start, next_note = time.monotonic(), quiet_seconds
    while not futures.wait([outcome], _POLL_SECONDS).done:
        if (waited := time.monotonic() - start) > next_note:
            progress.note(f"Waiting for {awaited}")
            next_note = 2 * waited + 60
        if waited > limit:
            raise TimeoutError
    outcome.result()
