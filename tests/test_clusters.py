"""Slurm's and TPU pods' layouts, as functions of an environment. Nothing here joins a cluster."""

import os

import pytest

from rolebreak_jax import hosts
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.hosts import lone_tpu_settings, slurm_gpus

EIGHT, ALL = "0,1,2,3,4,5,6,7", []


def task(layout, number=0, node=0, visible=None, **slurm):
    named = {"STEP_NUM_TASKS": 8, "STEP_TASKS_PER_NODE": layout, "LOCALID": number, "NODEID": node}
    environment = {f"SLURM_{name}": str(value) for name, value in (named | slurm).items()}
    return environment | ({"CUDA_VISIBLE_DEVICES": visible} if visible else {})


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        # A task that is alone on its node, even where other nodes have more tasks.
        (task("1(x8)", node=5, visible=EIGHT), ALL),
        (task("1(x8)"), ALL),
        (task("2(x3),1(x2)", node=3, visible=EIGHT), ALL),
        # Tasks that all see the node's GPUs divide them.
        (task("2(x3),1(x2)", 1, node=2, visible=EIGHT, GPUS_ON_NODE=8), [4, 5, 6, 7]),
        (task("8", 7, visible=EIGHT), [7]),
        (task("2(x4)", 1, visible="4,5,6,7", GPUS_ON_NODE=4), [2, 3]),
        (task("4(x2)", 1, visible=EIGHT, GPUS_PER_TASK=2, GPU_BIND="none"), [2, 3]),
        (task("2(x4)", 1, GPUS_ON_NODE=4), [2, 3]),
        (task("2(x4)", 0) | {"ROCR_VISIBLE_DEVICES": "0,1,2,3"}, [0, 1]),
        # A task that is bound to GPUs takes them all.
        (task("4(x2)", 3, visible="0,1", GPUS_PER_TASK=2, GPUS_ON_NODE=2), ALL),
        (task("2(x4)", 1, visible="4,5,6,7", GPUS_PER_TASK="a100:4"), ALL),
        (task("4(x2)", 3, visible="0,1", TRES_PER_TASK="cpu=8,gres/gpu:a100=2"), ALL),
        (task("4(x2)", 3, visible="0,1", GPU_BIND="verbose,per_task:2"), ALL),
        (task("4(x2)", 3, visible="0,1", TRES_BIND="gres/gpu:per_task:2"), ALL),
        (task("4(x2)", 3, visible="6,7", GPUS_ON_NODE=8), ALL),
        (task("8", 3, visible="GPU-8f6d"), ALL),
        # JAX decides if the user has told it, or if nothing is known of any GPU.
        (task("2(x4)", visible=EIGHT) | {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
        (task("2(x4)"), None),
        ({"CUDA_VISIBLE_DEVICES": EIGHT}, None),
    ],
)
def test_a_slurm_tasks_gpus(environment, gpus):
    assert slurm_gpus(environment) == gpus


@pytest.mark.parametrize("tasks", range(2, 9))
def test_each_gpu_of_a_shared_node_goes_to_exactly_one_task(tasks):
    shares = [slurm_gpus(task(tasks, number, visible=EIGHT)) for number in range(tasks)]
    assert all(shares)
    assert [gpu for share in shares for gpu in share] == list(range(8))


def test_more_tasks_than_gpus_are_refused():
    with pytest.raises(RoleBreakError, match="4 tasks for 2 GPUs"):
        slurm_gpus(task("4(x2)", visible="0,1", GPUS_ON_NODE=2))


def test_when_jax_is_asked_to_find_the_cluster():
    step, nothing = task("2(x4)", 1, visible="0,1"), (None, None, None)
    assert hosts.join_options(*nothing, {}, on_tpu=False) is None
    assert hosts.join_options(*nothing, {"SLURM_STEP_NUM_TASKS": "1"}, on_tpu=False) is None
    assert hosts.join_options(None, 1, None, step, on_tpu=True) is None
    assert hosts.join_options(*nothing, {}, on_tpu=True) == {}
    detected = hosts.join_options(*nothing, step, on_tpu=False)
    assert detected == {"local_device_ids": [1], "cluster_detection_method": "slurm"}
    told = hosts.join_options("127.0.0.1:1", 8, 1, step, on_tpu=False)
    assert (told["local_device_ids"], told["cluster_detection_method"]) == ([1], "deactivate")


@pytest.mark.parametrize(
    "arguments", [("127.0.0.1:1", None, None), ("127.0.0.1", 2, 0), ("127.0.0.1:1", 2, 2)]
)
def test_incomplete_host_flags(arguments):
    with pytest.raises(RoleBreakError, match="--coordinator_address"):
        hosts.join_options(*arguments, {}, on_tpu=False)


ALONE = {"TPU_PROCESS_BOUNDS": "1,1,1", "TPU_CHIPS_PER_PROCESS_BOUNDS": "2,2,1"}


@pytest.mark.parametrize(
    ("environment", "chips", "settings"),
    [
        ({}, 4, ALONE),
        (
            {
                "TPU_CHIPS_PER_HOST_BOUNDS": "2,2,1",
                "TPU_HOST_BOUNDS": "1,1,4",
                "TPU_WORKER_ID": "3",
            },
            8,
            ALONE | {"TPU_HOST_BOUNDS": "1,1,1", "TPU_WORKER_ID": "0"},
        ),
        ({}, 8, {}),
        ({"TPU_CHIPS_PER_HOST_BOUNDS": "2,2,1"}, 0, {}),
        ({"TPU_VISIBLE_CHIPS": "0"}, 4, {}),
    ],
)
def test_one_worker_of_a_tpu_pod_keeps_to_its_own_chips(environment, chips, settings):
    assert lone_tpu_settings(environment, chips) == settings


@pytest.mark.parametrize("arguments", [["check"], ["train", "--num_processes=1"]])
def test_a_command_for_one_host_does_not_wait_for_the_pod(command, monkeypatch, arguments):
    monkeypatch.setattr(hosts, "tpu_chips", lambda _: 4)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(hosts.jax.distributed, "initialize", lambda **_: pytest.fail("It joined."))
    command(*arguments)
    assert ALONE.items() <= os.environ.items()


@pytest.mark.parametrize(
    ("environment", "is_alone"),
    [
        ({"TPU_PROCESS_ADDRESSES": "local", "TPU_CHIPS_PER_HOST_BOUNDS": "2,4,1"}, True),  # Kaggle
        ({"TPU_WORKER_HOSTNAMES": "localhost"}, True),
        ({"TPU_WORKER_HOSTNAMES": "first,second"}, False),
        ({"TPU_WORKER_HOSTNAMES": "localhost", "MEGASCALE_NUM_SLICES": "2"}, False),
        ({}, False),
    ],
)
def test_a_tpu_host_that_lists_only_itself_joins_nothing(environment, is_alone):
    assert (hosts.join_options(None, None, None, environment, on_tpu=True) is None) == is_alone
    assert (lone_tpu_settings(environment, 4) == {}) == is_alone
