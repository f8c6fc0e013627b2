"""The server's memory and answers under 2,000 mixed requests, on the demo's model.

Give it the workdir of `rolebreak demo`.
"""

import collections
from collections.abc import Sequence
from pathlib import Path

import psutil
from absl import app, flags

from benchmarks.common import report
from benchmarks.server_clients import MixedLoad, good_bodies, metric, our_server
from rolebreak_jax import demo

WORKDIR = flags.DEFINE_string("workdir", None, "The demo's workdir.", required=True)
_ROUNDS, _REQUESTS_A_ROUND, _CLIENTS = 10, 200, 24
_IMAGES = 140  # More than the server remembers.


def main(_: Sequence[str]) -> None:
    files = [
        path.read_bytes() for path in sorted(Path(WORKDIR.value).rglob("scene_*.png"))[:_IMAGES]
    ]
    served = (
        f"--model={Path(demo.__file__).parent / 'model'}",
        f"--probe={WORKDIR.value}/coco/probe",
    )
    with our_server(*served) as (port, process):
        load, counts = (
            MixedLoad(port, good_bodies("model", files), files[0]),
            collections.Counter[str](),
        )
        for seed in range(_ROUNDS):
            counts += load.run(_REQUESTS_A_ROUND, _CLIENTS, seed)
            megabytes = psutil.Process(process.pid).memory_info().rss // 1_000_000
            report(requests=counts.total(), wrong=counts["wrong"], megabytes=megabytes)
        report(
            kinds=counts,
            largest_difference=load.largest_difference,
            compilations=metric(port, "rolebreak_compilations_total"),
        )


if __name__ == "__main__":
    app.run(main)
