"""The ways in which a run on a pod can die, each on two processes that meet on loopback."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests import pod_host

pytestmark = pytest.mark.slow


@pytest.fixture
def start(tmp_path):
    """Starts the next of two hosts, to run some Python source in the test's folder."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    started = []

    def start(command, number=None, **environment):
        flags = [f"--coordinator_address={address}", "--num_processes=2"]
        flags.append(f"--process_id={len(started) if number is None else number}")
        environment |= {"COMMAND": command, "JAX_COORDINATOR_BIND_ADDRESS": address}
        environment["PYTHONPATH"] = str(Path(__file__).parents[1])
        process = subprocess.Popen(
            [sys.executable, "-m", pod_host.__name__, *flags],
            cwd=tmp_path,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    start.address = address
    yield start
    for process in started:
        process.kill()
        process.communicate()


def expect(status, *processes):
    """Waits for the processes, checks their status, and returns what each wrote as errors."""
    errors = [process.communicate(timeout=90)[1] for process in processes]
    assert [process.returncode for process in processes] == [status] * len(processes), errors
    return errors


def wait_until_ready(*processes):
    for process in processes:
        assert "ready\n" in iter(process.stdout.readline, "")


READY = "print('ready', flush=True); "


def test_the_first_host_may_work_alone_for_longer_than_jax_waits_at_exit(start):
    _, other = expect(0, start(f"time.sleep({pod_host.SHUTDOWN_SECONDS + 4})"), start(""))
    assert "Waiting for the first host to finish." in other


def test_a_host_reaches_its_devices_however_late_another_comes_to_its_own(start):
    early = start("jax.local_devices(); Path('reached').touch()")
    expect(0, early, start("wait_for_file('reached'); jax.local_devices()"))


def test_sigterm_ends_a_working_host_and_a_waiting_one(start, tmp_path):
    working = start(f"try: {READY}time.sleep(600)\nfinally: time.sleep(0.3); Path('kept').touch()")
    waiting = start(READY)
    wait_until_ready(working, waiting)
    working.terminate(), waiting.terminate()
    assert all("Finished work is kept." in errors for errors in expect(143, working, waiting))
    assert (tmp_path / "kept").exists()


def test_sigterm_to_one_host_ends_another_that_is_stuck_in_native_code(start):
    native = "import hashlib; hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)"
    first, stuck = start(READY + "time.sleep(600)"), start(READY + native)
    wait_until_ready(first, stuck)
    first.terminate()
    assert "Host 0 has stopped: Terminated." in expect(143, first, stuck)[1]


def test_one_hosts_error_stops_the_others_and_is_named_there(start):
    first, _ = expect(1, start("time.sleep(600)"), start("raise Error('No such image.')"))
    assert "Host 1 has stopped: Error: No such image." in first


@pytest.mark.parametrize("number", [0, 1])
def test_a_missing_host_is_awaited_aloud_and_then_given_up(start, number):
    (errors,) = expect(1, start("", number, JOIN_SECONDS="2"))
    awaited = f"all 2 hosts to join at {start.address}. Run this command on every host"
    assert errors.index(f"Waiting for {awaited}") < errors.index(f"2 s in vain for {awaited}")


def test_a_host_whose_output_is_closed_stops_the_others(start):
    _, other = expect(141, start("raise BrokenPipeError"), start(""))
    assert "Host 0 has stopped: Its output was closed." in other


DOCTOR = """
from rolebreak_jax.configs.default import get_config
from rolebreak_jax.doctor import examine
config = get_config()
for config.workdir in ("shared", f"own{jax.process_index()}"):
    for found in examine(config, families=()):
        print(found.check, found.passed, found.hosts, found.text)
"""


def test_doctor_finds_a_workdir_that_the_hosts_do_not_share(start, tmp_path):
    hosts = start(DOCTOR), start(DOCTOR, JAX_NUM_CPU_DEVICES="2")
    (first, errors), (second, _) = (host.communicate(timeout=180) for host in hosts)
    first, second = (out[out.find("devices") :] for out in (first, second))
    assert first == second, errors
    assert re.search(r"devices True \(1,\) \S+ has 2 x cpu", first)
    assert "workdir True (0, 1) What every host wrote there was read back." in first
    assert "workdir False (0,) own0 lacks what was written by host 1." in first
    assert "workdir False (1,) own1 lacks what was written by host 0." in first
    assert not list(tmp_path.rglob("*.npy"))
