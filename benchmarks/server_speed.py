"""The server's throughput with 16 clients, beside `detect --input` and `transformers serve`.

Every side has SmolVLM's real weights, reads one tile, and writes the same number of tokens. They
take turns, each round has photographs of its own, and no side's loading or compiling is counted.
"""

import collections
import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from benchmarks.common import clock, report, spread, times_as_fast
from benchmarks.server_clients import CHAT, LOOPBACK, asking, chunks, metric, opened, our_server
from rolebreak_jax import storage
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.detection.batch import detect_all
from rolebreak_jax.detection.requests import Options
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.nn.precision import fastest_type
from rolebreak_jax.text.prompts import CAPTION_PROMPT

IMAGES = flags.DEFINE_string("images", None, "A folder of JPEG photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 32, "The photographs in a round.")
TOKENS = flags.DEFINE_integer("tokens", 64, "Each caption's length.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "How many.")
PEER_COUNT = flags.DEFINE_integer("peer_count", 16, "How many of them transformers gets.")
PEER_FLAGS = flags.DEFINE_list("peer_flags", [], "Further flags of `transformers serve`.")
_CLIENTS = 16


@contextlib.contextmanager
def transformers_server() -> Iterator[tuple[int, str]]:
    """Yields its port and its model's id. It serves a copy whose processor makes one tile."""
    files = ModelFiles("smolvlm")
    files.weight_files()
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(files.folder, folder, dirs_exist_ok=True)
        path = f"{folder}/preprocessor_config.json"
        storage.write_json(path, storage.read_json(path) | {"size": {"longest_edge": 512}})
        command = [str(Path(sys.executable).with_name("transformers")), "serve", folder]
        command += [f"--host={LOOPBACK}", f"--port={port}", f"--dtype={fastest_type()}"]
        command += ["--log-level=warning", *PEER_FLAGS.value]
        offline = os.environ | {"HF_HUB_OFFLINE": "1"}
        with subprocess.Popen(command, stdout=sys.stderr, env=offline) as process:
            try:
                while process.poll() is None:
                    with contextlib.suppress(ConnectionError), opened(port, "/health"):
                        break
                    time.sleep(1)
                yield port, folder
            finally:
                process.kill()


def through_a_server(
    port: int, model: str, files: Sequence[Path], clients: int
) -> tuple[float, list[float]]:
    """The seconds a photograph, and each request's seconds until its first token."""

    def ask(file: Path) -> float:
        body = {"model": model, "messages": asking(file.read_bytes()), "stream": True}
        start = time.perf_counter()
        with opened(port, CHAT, body | {"max_tokens": TOKENS.value, "temperature": 0}) as response:
            times = [
                time.perf_counter() - start
                for chunk in chunks(response)
                if chunk["choices"] and chunk["choices"][0]["delta"].get("content")
            ]
        return times[0]

    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        waits = list(pool.map(ask, files))
    return (time.perf_counter() - start) / len(files), waits


def main(_: Sequence[str]) -> None:
    unused = iter(sorted(Path(IMAGES.value).glob("*.jpg")))
    model = rb.load_model("smolvlm", fastest_type())
    scorer = Scorer.for_model(model, rb.load_probe("smolvlm/words"))

    def as_detect_does(files: Sequence[Path]) -> float:
        with tempfile.TemporaryDirectory() as folder, clock() as reading:
            for file in files:
                shutil.copy(file, folder)
            rows = Inputs([folder], prompt=CAPTION_PROMPT)
            list(detect_all(model, lambda _: scorer, rows, Options(max_new_tokens=TOKENS.value)))
        return (reading.seconds - reading.compiling) / len(files)

    start = time.perf_counter()
    with our_server() as (port, _process):
        report(seconds_until_ready=time.perf_counter() - start)
        with transformers_server() as peer:
            servers = {"rolebreak serve": (port, "smolvlm"), "transformers serve": peer}
            alone = [next(unused) for _ in range(4)]
            for name, server in servers.items():
                waits = through_a_server(*server, alone, clients=1)[1][1:]  # The first warms it up.
                report(side=name, clients=1, seconds_to_first_token=spread(waits))
            seconds = collections.defaultdict[str, list[float]](list)
            all_waits = collections.defaultdict[str, list[float]](list)
            for _round in range(ROUNDS.value):
                files = [next(unused) for _ in range(COUNT.value)]
                seconds["detect --input"].append(as_detect_does(files))
                for name, server in servers.items():
                    own = files[: PEER_COUNT.value] if server is peer else files
                    taken, waits = through_a_server(*server, own, _CLIENTS)
                    seconds[name].append(taken)
                    all_waits[name] += waits
                report(round={name: round(own[-1], 2) for name, own in seconds.items()})
        for name, own_seconds in seconds.items():
            ratio = times_as_fast(seconds["rolebreak serve"], own_seconds)
            report(side=name, seconds_a_photograph=spread(own_seconds), our_speed=ratio)
        for name, waits in all_waits.items():
            median, slow = np.quantile(waits, [0.5, 0.95])
            report(side=name, clients=_CLIENTS, first_token_median=median, first_token_p95=slow)
        report(compilations_after_ready=metric(port, "rolebreak_compilations_total"))


if __name__ == "__main__":
    app.run(main)
