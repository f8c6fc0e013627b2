"""The description of a feature store: what made it, and how many shards complete it."""

import dataclasses
from collections.abc import Collection
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError

# A store of version 1 serves every row of its shards. It becomes version 2 when it gains a
# selection, because a release that knows nothing of selections would read the wrong labels.
# Version 3 always has a selection, and holds only a model's first layers, which an older release
# would take for all of them.
PLAIN_VERSION, SELECTION_VERSION, FIRST_LAYERS_VERSION = 1, 2, 3
# The settings that say how many images are used.
SAMPLE_SIZES = ("limit", "num_images")
# The same weights may come from another place or commit.
_ORIGIN = ("model.name", "model.commit", "model.base_model")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Manifest:
    """What manifest.json holds. Every value is plain JSON."""

    # `name` (for display only), `family`, `fingerprint`, `layers`, `heads`, `vocabulary`. If only
    # the `first_layers` of the decoder were measured, `all_layers` is the whole model's `layers`.
    model: dict[str, Any]
    # `template`, and the `options` that `load_model` needs to reproduce the prompt and image.
    prompt: dict[str, Any]
    benchmark: str
    unit: str  # "answer", "mention" or "span".
    settings: dict[str, Any]  # Whatever else changes a row: dtype, scored token, sampling.
    inputs: str  # A digest of the examples, their labels and the names of their images.
    channels: dict[str, list[int]]  # Each stored channel's shape, for one row.
    shards: int  # Shards are numbered from 0 to one less than this.
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    synonyms: str | None = None  # The user's synonym list, which `detect` must use as well.
    format_version: int = PLAIN_VERSION

    @property
    def has_selection(self) -> bool:
        return self.format_version >= SELECTION_VERSION

    @property
    def all_layers(self) -> int:
        """The model's number of attention layers, whether they were measured or not."""
        return self.model.get("all_layers") or self.model["layers"]

    @property
    def has_logprobs(self) -> bool:
        """Whether the output layer was run. If not, log-probabilities and entropies are NaN."""
        return self.settings.get("output_layer", True)

    def differences(self, other: "Manifest", ignoring: Collection[str] = ()) -> list[str]:
        """Lists the entries that differ, each as "name: this value, not the other's".

        The model's origin never counts. `ignoring` names more entries, such as "settings.limit".
        """
        mine, theirs = _flatten(dataclasses.asdict(self)), _flatten(dataclasses.asdict(other))
        # An earlier release recorded no digest of the token ids, and its stores stay valid.
        if "model.tokenizer" not in mine:
            theirs.pop("model.tokenizer", None)
        ignored = tuple(f"{name}." for name in (*_ORIGIN, *ignoring))
        return [
            f"{key}: {mine.get(key)!r:.80}, not {theirs.get(key)!r:.80}"
            for key in sorted(mine.keys() | theirs.keys())
            if mine.get(key) != theirs.get(key) and not f"{key}.".startswith(ignored)
        ]


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + key
        flat |= _flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def read_manifest(path: storage.PathLike) -> Manifest:
    fields = storage.read_json(path)
    if fields.get("format_version") not in range(PLAIN_VERSION, FIRST_LAYERS_VERSION + 1):
        raise RoleBreakError(
            f"{path} has format version {fields.get('format_version')!r}, but this release reads "
            f"versions {PLAIN_VERSION} to {FIRST_LAYERS_VERSION}. Upgrade rolebreak-jax."
        )
    try:
        return Manifest(**fields)
    except TypeError as error:
        raise RoleBreakError(f"{path} is not a feature store's manifest: {error}.") from error
