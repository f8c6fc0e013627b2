"""The checks of `rolebreak doctor`. Every host makes each of them, and learns all the outcomes."""

import collections
import contextlib
import dataclasses
import functools
import math
import platform
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict
from PIL import Image

import rolebreak_jax
from rolebreak_jax import hosts, pipeline, storage
from rolebreak_jax.doctor import agreement
from rolebreak_jax.doctor.checkpoints import FAMILIES, write_checkpoint
from rolebreak_jax.errors import RoleBreakError, reason, some_of
from rolebreak_jax.extraction.wide import WideFile, write_wide_file
from rolebreak_jax.models import memory
from rolebreak_jax.models.devices import Devices
from rolebreak_jax.models.loading.fine_tune import open_model_files
from rolebreak_jax.models.model import Model, read_family
from rolebreak_jax.models.nn.precision import check_dtype, half_type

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
        with tempfile.TemporaryDirectory() as root, agreement.cpu_reference() as reference:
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
    generates = config.benchmark in (None, "coco")
    if config.layers is not None:
        family.keep_first(config.layers, generates)
    decoder = family.decoder_config
    devices.check_divides(decoder.key_heads)
    evidence = family.prepare("A passage." if family.reads_text else Image.new("RGB", _PHOTOGRAPH))
    tokens = len(family.encode_prompt(config.caption_prompt, evidence).ids)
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


def _compare_family(folder: Path, config: ConfigDict, reference: agreement.Reference) -> str:
    write_checkpoint(folder, folder.name)
    # The small decoders have two key heads, so two devices at most can divide one.
    slices = math.gcd(config.model_parallelism, 2)
    model = Model(folder, config.dtype, {}, model_parallelism=slices)
    errors, limits = agreement.largest_errors(model, folder, reference), _LIMITS[config.dtype]
    shares, logprobs = errors.max(axis=0)
    text = (
        f"Against the CPU, shares differ by {shares:.0e} (limit {limits[0]:g}) and "
        f"log-probabilities by {logprobs:.0e} (limit {limits[1]:g})."
    )
    if len(wrong := np.flatnonzero(~(errors <= limits).all(axis=1))):
        groups = np.array(model.devices.all).reshape(-1, slices)[wrong]
        raise RoleBreakError(f"{text} The wrong results are from {some_of(groups.ravel(), 8)}.")
    return text
