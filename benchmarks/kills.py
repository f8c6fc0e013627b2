"""Kills extractions at random moments, and checks that no row is lost or repeated.

The runs follow one another on one store, on one host or two, until the store is finished and a new
one is begun. After every kill, each shard on disk must equal that of an undisturbed run, and each
shard that was there before must be untouched.
"""

import collections
import gc
import multiprocessing
import os
import random
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from rolebreak_jax import demo
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.launch import extract, runner
from rolebreak_jax.store.shards import Store

KILLS = flags.DEFINE_integer("kills", 100, "How many.")
SEED = flags.DEFINE_integer("kill_seed", 0, "Chooses the signals, the hosts and the delays.")
IMAGES = flags.DEFINE_integer("store_images", 320, "The images of one store.")

# Each run is forked from a process that has imported these, which saves most of its start-up.
_PRELOADED = [
    "rolebreak_jax.launch.extract",
    "rolebreak_jax.extraction",
    "transformers.models.clip.image_processing_pil_clip",
    "transformers.models.llama.configuration_llama",
    "transformers.models.llava.configuration_llava",
    "transformers.models.auto.tokenization_auto",
    "transformers.models.auto.image_processing_auto",
]
_PROCESSES = multiprocessing.get_context("forkserver")


def run_host(arguments: list[str], address: str, log: Path) -> None:
    gc.disable()  # A collection would copy every page that this process shares with its parent.
    os.environ["JAX_COORDINATOR_BIND_ADDRESS"] = address
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = ["extract", *arguments]
    runner.run(extract.define_flags, extract.main, on_many_hosts=True)


def start(arguments: list[str], workdir: Path, hosts: int) -> list[BaseProcess]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes: list[BaseProcess] = []
    for host in range(hosts):
        own = [*arguments, f"--workdir={workdir}", f"--num_processes={hosts}"]
        own += [f"--coordinator_address={address}", f"--process_id={host}"] if hosts > 1 else []
        log = workdir.with_name(f"host{host}.log")
        processes.append(_PROCESSES.Process(target=run_host, args=(own, address, log), daemon=True))
        processes[-1].start()
    return processes


def finish(processes: list[BaseProcess], workdir: Path) -> None:
    for host, process in enumerate(processes):
        process.join()
        assert process.exitcode == 0, workdir.with_name(f"host{host}.log").read_text()


def files(workdir: Path, pattern: str) -> set[Path]:
    return set(workdir.glob(f"features/{pattern}"))


def wait_for_a_write(processes: list[BaseProcess], workdir: Path) -> None:
    """Returns when a run begins a shard's first file, or has ended."""
    before = files(workdir, "head_outputs/*")
    while files(workdir, "head_outputs/*") <= before and any(p.is_alive() for p in processes):
        time.sleep(0.002)


def kill(processes: list[BaseProcess], victims: list[BaseProcess], sign: signal.Signals) -> float:
    """Signals the victims, and returns the seconds until every host has ended."""
    began = time.monotonic()
    for process in victims:
        process.kill() if sign == signal.SIGKILL else process.terminate()
    for process in processes:
        # After a SIGKILL the survivor writes on for a moment, until its scheduler ends it too.
        process.join(0.3 if sign == signal.SIGKILL else 60)
        process.kill()
        process.join()
    return time.monotonic() - began


def check_shards(workdir: Path, reference: Path, written: dict[Path, int]) -> None:
    """Checks the shards against the reference's, and against `written`, which it then updates."""
    now = {path: path.stat().st_mtime_ns for path in files(workdir, "shard-*")}
    assert written.items() <= now.items(), "A finished shard was lost, or computed again."
    for path in now.keys() - written.keys():
        index = int(path.stem.removeprefix("shard-"))
        ours, theirs = (Store(place).read_shard(index) for place in (workdir, reference))
        ours.wide_files["head_outputs"].verify()
        assert ours.columns["ids"].tolist() == theirs.columns["ids"].tolist()
        found, expected = (shard.columns["allocations"] for shard in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-4)
    written |= now


def check_store(workdir: Path, reference: Path) -> int:
    """Checks a finished store against the reference, and returns its number of rows."""
    ours, theirs = rb.load_features(workdir), rb.load_features(reference)
    assert ours.ids.tolist() == theirs.ids.tolist() and len(set(ours.ids)) == len(ours)
    np.testing.assert_array_equal(ours.labels, theirs.labels)
    np.testing.assert_allclose(ours.allocations, theirs.allocations, atol=1e-4)
    found, expected = (features.channel("head_outputs")[:] for features in (ours, theirs))
    np.testing.assert_allclose(found, expected, atol=1e-2, rtol=1e-2)
    return len(ours)


def measure(root: Path) -> collections.Counter[str]:
    data = write_datasets(root / "data", questions=IMAGES.value, captions=1)
    # Reading the questions is much of a run's start-up, so each image keeps only two of its six.
    lines = Path(data.annotations["pope"][0]).read_text().splitlines(keepends=True)
    (questions := root / "pope_random.json").write_text("".join(lines[::3]))
    arguments = [f"--model={Path(demo.__file__).parent / 'model'}", f"--images={data.images}"]
    arguments += ["--benchmark=pope", f"--annotations={questions}"]
    arguments += ["--channels=head_outputs", "--batch_size=4"]
    finish(start(arguments, reference := root / "reference", 1), reference)

    rng, counts = random.Random(SEED.value), collections.Counter[str]()
    written, start_up, slowest = dict[Path, int](), 1.0, 0.0
    while True:
        workdir, hosts = root / f"store{counts['stores finished']}", rng.choice([1, 2])
        began, partial = time.monotonic(), files(workdir, "**/*.partial")
        processes = start(arguments, workdir, hosts)
        if last := counts["kills"] == KILLS.value:
            finish(processes, workdir)
        else:
            sign, victims = rng.choice([signal.SIGKILL, signal.SIGTERM]), processes
            if starting := rng.random() < 0.2:
                time.sleep(rng.uniform(0, start_up))
            else:
                wait_for_a_write(processes, workdir)
                start_up = time.monotonic() - began
                time.sleep(rng.expovariate(1 / rng.choice([0.003, 0.03])))
                victims = rng.sample(processes, rng.randint(1, hosts))
            hit = all(process.is_alive() for process in processes)
            seconds = kill(processes, victims, sign)
            if hit:
                counts.update(["kills", f"{sign.name} on {hosts} host(s)"])
                counts["kills while starting" if starting else "kills while writing"] += 1
                counts["kills that cut a file short"] += files(workdir, "**/*.partial") != partial
                if sign == signal.SIGTERM:
                    counts.update(f"exit code {p.exitcode} after SIGTERM" for p in processes)
                    slowest = max(slowest, seconds)
        check_shards(workdir, reference, written)
        if any(process.exitcode == 0 for process in processes):
            assert not Store(workdir).absent_shards(), "A host left unfinished work with status 0."
        if written and not Store(workdir).absent_shards():
            counts["rows compared"] += check_store(workdir, reference)
            counts["stores finished"] += 1
            written.clear()
        if last:
            counts["slowest exit after SIGTERM, in ms"] = round(1000 * slowest)
            return counts
        print(f"{counts['kills']} kills", end="\r", file=sys.stderr, flush=True)


def main(_: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/programs"
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        _PROCESSES.set_forkserver_preload(_PRELOADED)
        counts = measure(Path(folder))
    print("No row was lost or repeated.")
    print("\n".join(f"{count:8}  {name}" for name, count in sorted(counts.items())))


if __name__ == "__main__":
    app.run(main)
