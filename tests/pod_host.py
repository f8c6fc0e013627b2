"""One host of a run whose command is Python source, with JAX's time limits and ours shortened."""

import functools
import os
import time
from pathlib import Path

import jax
from jax._src.lib import _jax

from rolebreak_jax import hosts
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, termination

SHUTDOWN_SECONDS = 1  # In place of the five minutes for which an exiting host waits for the others.


def wait_for_file(name):
    deadline = time.monotonic() + 60
    while not Path(name).exists():
        assert time.monotonic() < deadline, f"{name} never appeared"
        time.sleep(0.05)


def main(_):
    names = {"jax": jax, "hosts": hosts, "time": time, "Path": Path}
    exec(os.environ["COMMAND"], names | {"wait_for_file": wait_for_file, "Error": RoleBreakError})


if __name__ == "__main__":
    _jax.get_distributed_runtime_client = functools.partial(
        _jax.get_distributed_runtime_client, shutdown_timeout=SHUTDOWN_SECONDS
    )
    hosts.JOIN_SECONDS = int(os.environ.get("JOIN_SECONDS", hosts.JOIN_SECONDS))
    termination.GRACE_SECONDS = 1
    runner.run(lambda: None, main, on_many_hosts=True)
