"""The description of a feature store: what made it, and how many shards complete it."""

import dataclasses
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Manifest:
    """Every value is plain JSON."""

    # `name` (for display only), `family`, `fingerprint`, `layers`, `heads`, `vocabulary`.
    model: dict[str, Any]
    # `template`, and the `options` that `load_model` needs to reproduce the prompt and image.
    prompt: dict[str, Any]
    benchmark: str
    unit: str  # "answer", "mention" or "span".
    settings: dict[str, Any]  # Whatever else changes a row: dtype, scored token, sampling.
    inputs: str  # A digest of the examples and their images.
    channels: dict[str, list[int]]  # Each stored channel's shape, for one row.
    shards: int
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    synonyms: str | None = None  # The user's synonym list, which `detect` must use as well.
    format_version: int = FORMAT_VERSION

    def differences(self, other: "Manifest") -> list[str]:
        """What keeps this store and `other` from sharing rows, as "name: this, not that"."""
        mine, theirs = _flatten(dataclasses.asdict(self)), _flatten(dataclasses.asdict(other))
        return [
            f"{key}: {mine.get(key)!r:.80}, not {theirs.get(key)!r:.80}"
            for key in sorted((mine.keys() | theirs.keys()) - {"model.name"})
            if mine.get(key) != theirs.get(key)
        ]


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + key
        flat |= _flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def read_manifest(path: storage.PathLike) -> Manifest:
    fields = storage.read_json(path)
    if fields.get("format_version") != FORMAT_VERSION:
        raise RoleBreakError(
            f"{path} has format version {fields.get('format_version')!r}, but this release reads "
            f"version {FORMAT_VERSION}. Upgrade rolebreak-jax."
        )
    try:
        return Manifest(**fields)
    except TypeError as error:
        raise RoleBreakError(f"{path} is not a feature store's manifest: {error}.") from error
