"""The checks of `rolebreak doctor`. Every host makes each of them, and learns all the outcomes.

A checkpoint is run on every device, and each result is compared with the CPU's. That comes from
another process, in which JAX sees no accelerator, so it takes the code paths that the tests compare
with transformers, in float32.
"""

import collections
import contextlib
import dataclasses
import functools
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from ml_collections import ConfigDict
from PIL import Image

import rolebreak_jax
from rolebreak_jax import hosts, pipeline, storage
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn, trace
from rolebreak_jax.errors import RoleBreakError, reason, some_of
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models import memory
from rolebreak_jax.models.conversation import Conversation, tokenize
from rolebreak_jax.models.loading.fine_tune import open_model_files
from rolebreak_jax.models.model import Model, load_model, read_family
from rolebreak_jax.models.nn.precision import check_dtype, half_type
from rolebreak_jax.models.testing.checkpoints import FAMILIES, write_checkpoint
from rolebreak_jax.parallel import Devices
from rolebreak_jax.store.wide_channels import WideFile, write_wide_file

PROMPT = "Describe this image."
_NEW_TOKENS = 4


class CpuReference:
    """The process that reads responses on the CPU. It ends when its standard input does."""

    def __init__(self, process: subprocess.Popen[str], errors: IO[bytes]) -> None:
        self._process, self._errors = process, errors

    def ask(self, folder: Path, responses: list[list[int]]) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `answer` gives the reason.
            print(json.dumps([str(folder), responses]), file=self._process.stdin, flush=True)

    def answer(self) -> list[dict[str, Any]]:
        """The allocations and log-probabilities of each response that was last asked about."""
        assert self._process.stdout is not None
        if line := self._process.stdout.readline():
            return json.loads(line)
        status = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        raise RoleBreakError(f"The CPU's run ended with status {status}. {''.join(lines[-1:])}")


@contextlib.contextmanager
def cpu_reference() -> Iterator[CpuReference]:
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment.pop("XLA_FLAGS", None)  # A flag that spoils results must not spoil both sides.
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
        with contextlib.suppress(BrokenPipeError), process:
            try:
                yield CpuReference(process, errors)
            finally:
                process.kill()


def largest_errors(model: Model, folder: Path, reference: CpuReference) -> np.ndarray:
    """Has each group of devices write a response and then read it, and compares both with the CPU.

    Returns:
      [groups, 2]: the largest errors in an allocation and in a log-probability. They may be NaN.
    """
    family = model.family
    asked = [make_turn(model, _evidence(model), PROMPT) for _ in range(len(model.devices))]
    # The stop tokens are taken away, since a random model may choose one before any other.
    family.stop_ids = frozenset()
    decoded = dict(decode(model, asked, _NEW_TOKENS, batch_size=1))
    written = [decoded[turn] for turn in asked]
    responses = [found.token_ids[found.sources == SELF].tolist() for found in written]
    answers = [turns.with_response(family, *pair) for pair in zip(asked, responses, strict=True)]
    packs = pack(family, answers)
    reference.ask(folder, responses)
    try:
        read = dict(teacher_force(model, packs, batch_size=1))
    finally:
        expected = reference.answer()  # Left unread, it would be taken for the next family's.
    return np.array(
        [
            [
                np.abs(np.stack([getattr(ours, name), getattr(read[turn], name)]) - values).max()
                for name, values in theirs.items()
            ]
            for ours, turn, theirs in zip(written, answers, expected, strict=True)
        ]
    )


def _evidence(model: Model) -> Image.Image | str:
    if model.family.reads_text:
        return "a man, a red bus and two chairs."
    coarse = np.random.default_rng(0).integers(0, 256, (6, 7, 3), np.uint8)
    return Image.fromarray(coarse).resize((130, 70), Image.Resampling.BICUBIC)


def _serve() -> None:
    replies, sys.stdout = sys.stdout, sys.stderr  # Nothing else may be printed among the replies.
    for line in sys.stdin:
        folder, responses = json.loads(line)
        model = load_model(folder)
        traces = [trace(model, _evidence(model), PROMPT, ids) for ids in responses]
        found = [
            {"allocations": one.allocations.tolist(), "logprobs": one.logprobs.tolist()}
            for one in traces
        ]
        print(json.dumps(found), file=replies, flush=True)


# The largest errors allowed in an allocation and in a log-probability, against float32 on a CPU.
_LIMITS = {"float32": (1e-4, 1e-3), "float16": (1e-2, 5e-2), "bfloat16": (5e-2, 3e-1)}
_PHOTOGRAPH = (640, 480)  # The commonest size in COCO.


@dataclasses.dataclass(frozen=True)
class Finding:
    """An outcome of one check, and the hosts that had it."""

    check: str
    passed: bool
    text: str
    hosts: tuple[int, ...]


def examine(config: ConfigDict, families: Sequence[str] = FAMILIES) -> Iterator[Finding]:
    """Makes the checks in turn, the quickest first. One that fails does not stop the others."""
    check_dtype(config.dtype)
    if unknown := [name for name in families if name not in FAMILIES]:
        raise RoleBreakError(f"--families takes {', '.join(FAMILIES)}; not {some_of(unknown)}.")
    yield from _on_every_host("devices", _describe_devices)
    yield from _on_every_host("versions", _compare_versions)
    if config.workdir:
        yield from _check_workdir(config.workdir)
    if config.model:
        yield from _on_every_host("memory", lambda: _check_memory(config))
    if families:
        with tempfile.TemporaryDirectory() as root, cpu_reference() as reference:
            for name in families:
                check = functools.partial(_compare_family, Path(root, name), config, reference)
                yield from _on_every_host(name, check)


def _on_every_host(name: str, check: Callable[[], str]) -> list[Finding]:
    """Runs a check, which returns its result in words or raises. Like outcomes are merged."""
    try:
        outcome = True, check()
    # A broken device or store can fail in any way, and reporting that is this command's job.
    except Exception as error:
        outcome = False, str(error) if isinstance(error, RoleBreakError) else _named(error)
    found = collections.defaultdict(list)
    for host, (passed, text) in enumerate(hosts.gather(outcome)):
        found[passed, text].append(host)
    return [Finding(name, passed, text, tuple(who)) for (passed, text), who in found.items()]


def _named(error: Exception) -> str:
    return f"{type(error).__name__}: {reason(error)}"


def _describe_devices() -> str:
    devices = Devices()
    kinds = collections.Counter(device.device_kind for device in devices.all)
    listed = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    text = f"{platform.node()} has {listed}, with {devices.capacity() / 1e9:.3g} GB"
    if devices.on_cpu:
        return f"{text}. JAX sees no GPU or TPU."
    return f"{text} each. Their 16-bit type is {half_type()}."


def _compare_versions() -> str:
    own = f"rolebreak-jax {rolebreak_jax.__version__} on JAX {jax.__version__}"
    if own != (first := hosts.gather(own)[0]):
        raise RoleBreakError(f"This is {own}, but host 0 has {first}.")
    return f"{own}."


def _check_workdir(workdir: str) -> list[Finding]:
    """Each host writes a file as `extract` would, and then reads those of all the hosts."""
    token = hosts.gather(uuid.uuid4().hex[:8])[0]
    folder, values = storage.as_path(workdir), np.arange(512).reshape(2, -1)
    paths = [folder / f".doctor-{token}-{host}.npy" for host in range(jax.process_count())]
    own, checksums = paths[jax.process_index()], list[int]()

    def write() -> str:
        storage.exists(folder)
        checksums.extend(write_wide_file(own, values))
        return f"{workdir} can be written."

    def read() -> str:
        names = storage.names_in(folder)
        if absent := [host for host, path in enumerate(paths) if path.name not in names]:
            raise RoleBreakError(
                f"{workdir} lacks what was written by host {some_of(absent)}. --workdir must be "
                "one place that all hosts see, such as gs:// or a shared file system."
            )
        for path in paths:
            try:
                WideFile(path, path, values.shape, checksums).verify()
            except RoleBreakError as error:
                raise RoleBreakError(
                    f"{path} was not read back as it was written: {reason(error.__cause__)}."
                ) from error
        return f"What {'every host' if len(paths) > 1 else 'this host'} wrote there was read back."

    try:
        findings = _on_every_host("workdir", write)
        if all(finding.passed for finding in findings):
            findings += _on_every_host("workdir", read)
        return findings
    finally:
        with contextlib.suppress(Exception):  # Storage that cannot be reached has been reported.
            own.unlink(missing_ok=True)


def _check_memory(config: ConfigDict) -> str:
    """Says whether the model can run one photograph. Its weights are neither fetched nor read."""
    options = {name: config[name] for name in pipeline.PROMPT_OPTIONS if config[name] is not None}
    files = open_model_files(config.model, config.revision, config.base_model)
    family = read_family(files, options)
    devices = Devices(config.model_parallelism)
    generates = config.benchmark in (None, "coco", "vqa")
    if config.layers is not None:
        family.keep_first(config.layers, generates)
    decoder = family.decoder_config
    devices.check_divides(decoder.key_heads)
    image = family.prepare("A passage." if family.reads_text else Image.new("RGB", _PHOTOGRAPH))
    tokens = len(tokenize(family, Conversation.about(image, config.caption_prompt)).ids)
    if generates:
        tokens += min(config.max_new_tokens, family.most_new_tokens or config.max_new_tokens)
    tokens = min(tokens, decoder.context_length)
    memory.check_fit(family, config.dtype, devices, tokens, batch=1)
    weights = memory.weight_bytes(family, config.dtype, devices.slices)
    work = memory.working_bytes(decoder, config.dtype, devices.slices, tokens)
    verdict = "fits" if weights + work <= devices.capacity() else "may just fit"
    return (
        f"{config.model} {verdict} in {config.dtype}. Of a device's {devices.capacity() / 1e9:.3g} "
        f"GB, its weights take {weights / 1e9:.3g} GB, and a sequence of {tokens:,} tokens up to "
        f"{work / 1e9:.2g} GB."
    )


def _compare_family(folder: Path, config: ConfigDict, reference: CpuReference) -> str:
    write_checkpoint(folder, folder.name)
    # The small decoders have two key heads, so two devices at most can divide one.
    slices = math.gcd(config.model_parallelism, 2)
    model = Model(folder, config.dtype, {}, model_parallelism=slices)
    errors, limits = largest_errors(model, folder, reference), _LIMITS[config.dtype]
    shares, logprobs = errors.max(axis=0)
    text = (
        f"Against the CPU, shares differ by {shares:.0e} (limit {limits[0]:g}) and "
        f"log-probabilities by {logprobs:.0e} (limit {limits[1]:g})."
    )
    if len(wrong := np.flatnonzero(~(errors <= limits).all(axis=1))):
        groups = np.array(model.devices.all).reshape(-1, slices)[wrong]
        raise RoleBreakError(f"{text} The wrong results are from {some_of(groups.ravel(), 8)}.")
    return text


if __name__ == "__main__":
    _serve()
