"""A probe on disk: `probe.json`, and the Orbax checkpoint that it names.

Each save uploads a checkpoint under a new name and then replaces `probe.json` in one step, so the
folder always holds a whole probe, on object storage too. Orbax itself sees only a local temporary
folder. `parts` lists the checkpoint's top-level entries: a release refuses a part that it does not
know, so optional ones can be added without a new format version.
"""

import contextlib
import dataclasses
import hashlib
import pathlib
import re
import tempfile
import uuid
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from etils import epath

from rolebreak_jax import shipped, storage
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.method import orbax_files
from rolebreak_jax.method.calibration import Calibration
from rolebreak_jax.method.checks import check_settings
from rolebreak_jax.method.out_of_distribution import TrainingDistribution
from rolebreak_jax.method.probe import STATISTICS, Plus, Probe
from rolebreak_jax.method.record import ProbeInfo
from rolebreak_jax.method.role import Role

FORMAT = "rolebreak-probe"
FORMAT_VERSION = 1
INDEX = "probe.json"
_CARD = "README.md"
_CARD_END = "<!-- `rolebreak train` rewrites all that is above this line. Add your own below. -->\n"
_PARTS = ("calibration", "familiar", "linear", "plus", "role")
_CHECKPOINT_NAME = re.compile(r"checkpoint-[0-9a-f]{8}")


def save_probe(path: storage.PathLike, probe: Probe) -> None:
    """Writes the folder `path`. A probe already there is replaced once the new one is whole."""
    folder = storage.as_path(path)
    parts = {
        "linear": {"weights": probe.weights, "bias": probe.bias},
        "role": {"mean": probe.role.mean, "std": probe.role.std},
    }
    if probe.plus:
        parts["plus"] = vars(probe.plus.role) | {"weights": probe.plus.weights}
    if probe.calibration:
        parts["calibration"] = vars(probe.calibration)
    if probe.familiar:
        parts["familiar"] = vars(probe.familiar)
    parts = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), parts)
    try:
        _assemble(parts, probe.eps, probe.info)
    except ValueError as error:
        raise RoleBreakError(f"Cannot save this probe to {folder}: {error}.") from error
    _replaceable_checkpoint(folder)
    name = f"checkpoint-{uuid.uuid4().hex[:8]}"
    index = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "parts": sorted(parts),
        "eps": probe.eps,
        "info": probe.info and dataclasses.asdict(probe.info),
        "checkpoint": name,
    }
    try:
        storage.write_json(folder / INDEX, index | {"sha256": _upload(parts, folder / name)})
    except Exception as error:
        # A write can be reported as failed after it has taken effect.
        with contextlib.suppress(RoleBreakError):
            if _replaceable_checkpoint(folder) != name:
                _remove(folder / name)
        if isinstance(error, OSError):
            raise RoleBreakError(f"Cannot write {folder}: {error.strerror or error}.") from error
        raise
    remove_unused_checkpoints(folder)
    if storage.exists(folder / _CARD):
        save_card(folder, "")  # Its figures were those of the probe that is now gone.


def remove_unused_checkpoints(path: storage.PathLike) -> None:
    """Removes the checkpoints of replaced probes, and any that a killed save has left."""
    folder = storage.as_path(path)
    names = set(filter(_CHECKPOINT_NAME.fullmatch, storage.names_in(folder)))
    if current := _replaceable_checkpoint(folder):
        for name in names - {current}:
            _remove(folder / name)


def save_card(path: storage.PathLike, card: str) -> None:
    """Replaces the model card in a probe's README.md, and keeps what a user has added there."""
    file = storage.as_path(path) / _CARD
    before = file.read_bytes() if storage.exists(file) else b""
    end = _CARD_END.rstrip().encode()
    own = before.rpartition(end)[2].lstrip(b"\r\n")
    after = (card + _CARD_END).encode() + own if card else own
    if not after:
        file.unlink(missing_ok=True)
    elif after != before:
        with storage.writing(file) as target:
            target.write(after)


def _upload(parts: dict[str, Any], target: epath.Path) -> dict[str, str]:
    digests = {}
    with tempfile.TemporaryDirectory() as scratch:
        local = pathlib.Path(scratch).resolve() / "checkpoint"
        orbax_files.write(local, parts)
        for source in sorted(file for file in local.rglob("*") if file.is_file()):
            name, content = source.relative_to(local).as_posix(), source.read_bytes()
            with storage.writing(target / name) as file:
                file.write(content)
            digests[name] = hashlib.sha256(content).hexdigest()
    return digests


def _remove(checkpoint: epath.Path) -> None:
    with contextlib.suppress(OSError):
        checkpoint.rmtree()


def _replaceable_checkpoint(folder: epath.Path) -> str | None:
    """The checkpoint of the probe in `folder`, if any. Refuses a folder of something else."""
    try:
        if not folder.exists():
            return None
        names = sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else None
    except OSError as error:
        raise RoleBreakError(f"Cannot write {folder}: {error.strerror or error}.") from error
    if names is None:
        raise RoleBreakError(f"{folder} is a file, but a probe is a folder. Choose another path.")
    with contextlib.suppress(RoleBreakError):
        index = storage.read_json(folder / INDEX)
        if index.get("format") == FORMAT:
            name = str(index.get("checkpoint"))
            return name if _CHECKPOINT_NAME.fullmatch(name) else None
    others = [n for n in names if not n.startswith(".") and not _CHECKPOINT_NAME.fullmatch(n)]
    damaged = set(others) - {_CARD} == {INDEX} and any(map(_CHECKPOINT_NAME.fullmatch, names))
    if others and not damaged:
        raise RoleBreakError(
            f"{folder} is not a probe, and holds other files ({some_of(others)}). "
            "Choose a new or empty folder."
        )
    return None


def load_probe(path: storage.PathLike) -> Probe:
    """Reads a folder that `save_probe` or `rolebreak train` wrote, on any devices."""
    folder = storage.as_path(shipped.own_or_shipped(path))
    index = _read_index(folder)
    try:
        info = None if index["info"] is None else ProbeInfo(**index["info"])
        return _assemble(_download(folder, index), index["eps"], info)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise RoleBreakError(
            f"The probe in {folder} is damaged ({cause.rstrip('.')}). Copy or train it again."
        ) from error


def _read_index(folder: epath.Path) -> dict[str, Any]:
    if not (folder / INDEX).exists():
        inner = folder / "probe"
        advice = f"Did you mean {inner}?" if (inner / INDEX).exists() else "Run `rolebreak train`."
        raise RoleBreakError(f"{folder} is not a probe: it has no {INDEX}. {advice}")
    index = storage.read_json(folder / INDEX)
    if index.get("format") != FORMAT:
        raise RoleBreakError(f"{folder / INDEX} does not describe a Role-Break probe.")
    if index.get("format_version") != FORMAT_VERSION:
        raise RoleBreakError(
            f"The probe in {folder} has format version {index.get('format_version')!r}, but this "
            f"release reads version {FORMAT_VERSION}. Upgrade rolebreak-jax."
        )
    parts = index.get("parts")
    if isinstance(parts, list) and (unknown := [part for part in parts if part not in _PARTS]):
        raise RoleBreakError(
            f"The probe in {folder} has parts that this release cannot apply "
            f"({some_of(unknown)}). Upgrade rolebreak-jax."
        )
    return index


def _download(folder: epath.Path, index: dict[str, Any]) -> dict[str, Any]:
    if not _CHECKPOINT_NAME.fullmatch(index["checkpoint"]):
        raise ValueError(f"{index['checkpoint']!r} is not a checkpoint's name")
    with tempfile.TemporaryDirectory() as scratch:
        local = pathlib.Path(scratch).resolve()
        for name, digest in index["sha256"].items():
            copy = (local / name).resolve()
            if not copy.is_relative_to(local):
                raise ValueError(f"{name!r} lies outside its checkpoint")
            content = (folder / index["checkpoint"] / name).read_bytes()
            if hashlib.sha256(content).hexdigest() != digest:
                raise ValueError(f"{index['checkpoint']}/{name} has changed since it was saved")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
        return orbax_files.read(local)


def _assemble(parts: dict[str, Any], eps: float, info: ProbeInfo | None) -> Probe:
    weights, bias = parts["linear"]["weights"], parts["linear"]["bias"]
    mean, std = parts["role"]["mean"], parts["role"]["std"]
    if not (weights.shape == mean.shape == std.shape and weights.shape[2:] == (3,)) or bias.shape:
        raise ValueError("its arrays are not of shape [L, H, 3], with one bias")
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(parts)):
        raise ValueError("its arrays hold NaN or infinity")
    check_settings(eps, 1.0)
    if info and info.eps != eps:
        raise ValueError(f"its eps is {eps}, but its info says {info.eps}")
    plus, calibration = parts.get("plus"), parts.get("calibration")
    if plus and any(array.shape != (len(STATISTICS),) for array in plus.values()):
        raise ValueError(f"its token statistics are not {len(STATISTICS)}")
    if calibration and (any(a.shape for a in calibration.values()) or calibration["slope"] <= 0):
        raise ValueError("its calibration is not three numbers with a positive slope")
    familiar = TrainingDistribution(**parts["familiar"]) if "familiar" in parts else None
    if familiar and not _is_sound(familiar, weights.shape):
        raise ValueError("its description of the training rows does not fit its weights")
    probe = Probe(
        role=Role(mean, std),
        weights=weights,
        bias=bias,
        plus=Plus(Role(plus["mean"], plus["std"]), plus["weights"]) if plus else None,
        calibration=Calibration(**calibration) if calibration else None,
        familiar=familiar,
        eps=eps,
        info=info,
    )
    return jax.tree.map(jnp.asarray, probe)


def _is_sound(familiar: TrainingDistribution, shape: tuple[int, ...]) -> bool:
    count = familiar.variances.size
    expected = [shape, (count, *shape), (count,), (), ()]
    shapes = [array.shape for array in vars(familiar).values()]
    return shapes == expected and bool((familiar.variances > 0).all() and familiar.noise > 0)
