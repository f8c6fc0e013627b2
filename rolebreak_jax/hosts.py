"""Lets several hosts run one command together, on JAX's distributed runtime.

Each host runs its own images on its own devices. The hosts share only the workdir, and wait for
each other at a few barriers. When one host stops early, it tells the others to stop too.
"""

import atexit
import contextlib
import functools
import itertools
import json
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax

# JAX has no public barrier or key-value store. Its client for both is the one that Orbax uses.
from jax._src.distributed import global_state

from rolebreak_jax import clusters, progress
from rolebreak_jax.errors import RoleBreakError, reason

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
    environment: clusters.Environment,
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
            "local_device_ids": clusters.slurm_gpus(environment),
            "cluster_detection_method": "deactivate",
        }
    if (coordinator, processes, process_id) == (None, 1, None):
        return None
    if (coordinator, processes, process_id) != (None, None, None):
        raise RoleBreakError(
            "Give --coordinator_address, --num_processes and --process_id together, or none."
        )
    if clusters.in_slurm_step(environment):
        gpus = clusters.slurm_gpus(environment)
        return {"local_device_ids": gpus, "cluster_detection_method": "slurm"}
    return {} if on_tpu else None


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connects this process to the other hosts of the run, if there are any.

    With all three arguments, it joins the hosts that they describe. With none, it detects a TPU pod
    or a Slurm step of several tasks. `processes=1` alone keeps to this host's own devices.
    """
    chips = clusters.tpu_chips(os.environ)
    options = join_options(coordinator, processes, process_id, os.environ, chips > 0)
    if options is None:
        os.environ.update(clusters.lone_tpu_settings(os.environ, chips))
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
