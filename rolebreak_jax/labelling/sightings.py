"""Keeps what a detector found in each photograph, so that it never runs twice on one."""

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.labelling.object_detector import Found


class Sighting(NamedTuple):
    """A photograph's upright size, and every box that the detector found in it."""

    width: int
    height: int
    boxes: list[Found]


class Sightings:
    """A JSON Lines file that only grows, with a line for each detector and photograph.

    A photograph is known by the digest of its bytes, so it may be renamed or moved.
    """

    def __init__(self, path: Path, fingerprint: str) -> None:
        self._path, self._fingerprint = path, fingerprint
        self.by_digest: dict[str, Sighting] = {}
        self._append("")  # A place that cannot be written is reported before any work is done.
        line = b"\n"
        with path.open("rb") as file:
            for line in file:
                # A line that an interruption tore is passed over, and its photograph is run again.
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    if entry["detector"] == fingerprint:
                        boxes = [Found(*box) for box in entry["boxes"]]
                        sighting = Sighting(entry["width"], entry["height"], boxes)
                        self.by_digest[entry["sha256"]] = sighting
        if not line.endswith(b"\n"):
            self._append("\n")

    def add(self, digest: str, sighting: Sighting) -> None:
        entry = {"detector": self._fingerprint, "sha256": digest} | sighting._asdict()
        self._append(json.dumps(entry) + "\n")
        self.by_digest[digest] = sighting

    def _append(self, text: str) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                file.write(text.encode())
        except OSError as error:
            raise RoleBreakError(f"Cannot write {self._path}: {reason(error)}.") from error
