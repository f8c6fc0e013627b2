"""What a feature store holds: its columns, its manifest and its selection of examples."""

import dataclasses
from collections.abc import Collection
from typing import Any

import msgspec
import numpy as np
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.units import Unit, stored_unit


def _column(dtype: Any, *shape: int) -> Any:
    return dataclasses.field(metadata={"dtype": dtype, "shape": shape})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rows:
    """Columns of N rows. A unit covers response tokens `first_positions` to `last_positions`.

    "Scored" is the token that represents the unit: by default its last. Entropies are in nats.
    """

    ids: np.ndarray = _column(str)
    example_ids: np.ndarray = _column(str)  # Shared by the units of one question or response.
    image_ids: np.ndarray = _column(str)
    subsets: np.ndarray = _column(str)
    kinds: np.ndarray = _column(str)
    categories: np.ndarray = _column(str)  # The object asked about or mentioned; may be empty.
    texts: np.ndarray = _column(str)
    labels: np.ndarray = _column(np.int32)  # 1 is hallucinated.
    answers: np.ndarray = _column(np.int32)  # The forced answer: 1 Yes, 0 No, -1 for other units.
    starts: np.ndarray = _column(np.int32)  # Character offsets in the response.
    ends: np.ndarray = _column(np.int32)
    token_ids: np.ndarray = _column(np.int32)  # The scored token.
    positions: np.ndarray = _column(np.int32)  # Its index in the response.
    first_positions: np.ndarray = _column(np.int32)
    last_positions: np.ndarray = _column(np.int32)
    response_lengths: np.ndarray = _column(np.int32)  # In tokens.
    orders: np.ndarray = _column(np.int32)  # Units before this one in the response.
    repeats: np.ndarray = _column(np.int32)  # Earlier mentions of the category, or of the token.
    occurrences: np.ndarray = _column(np.int32)  # The same count over the whole response.
    source_counts: np.ndarray = _column(np.int32, 4)  # Tokens of each source that it can see.
    logprobs: np.ndarray = _column(np.float32)  # Of the scored token.
    entropies: np.ndarray = _column(np.float32)  # Of the distribution that predicts it.
    next_entropies: np.ndarray = _column(np.float32)  # Of the distribution where it is held.
    span_logprobs: np.ndarray = _column(np.float32)  # Summed over the unit's tokens.
    cumulative_logprobs: np.ndarray = _column(np.float32)  # From the response's start to its last.
    # The unit's first token, and the distribution that predicts it.
    first_logprobs: np.ndarray = _column(np.float32)
    first_entropies: np.ndarray = _column(np.float32)
    first_top_logprobs: np.ndarray = _column(np.float32, 2)  # The largest and second largest.
    first_logprob_variances: np.ndarray = _column(np.float32)  # Over the vocabulary.
    allocations: np.ndarray = _column(np.float32, -1, -1, 4)  # [N, L, H, 4]: sys, img, txt, slf.

    def __len__(self) -> int:
        return len(self.labels)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Response:
    """A generated or forced response, kept whether or not it has a scored unit."""

    example_id: str
    image_id: str
    prompt: str
    text: str
    token_ids: list[int]
    objects: list[str] | None = None  # The categories really in the image, for captions.
    # The categories that may be in it. Their mentions have no rows. Only a selection stores them.
    unsure: list[str] = dataclasses.field(default_factory=list)
    answers: list[str] = dataclasses.field(default_factory=list)  # People's, to an open question.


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
    unit: str  # A `Unit.stored_name`.
    settings: dict[str, Any]  # Whatever else changes a row: dtype, scored token, sampling.
    inputs: str  # A digest of the examples, their labels and the names of their images.
    channels: dict[str, list[int]]  # Each stored channel's shape, for one row.
    shards: int  # Shards are numbered from 0 to one less than this.
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    synonyms: str | None = None  # The user's synonym list, which `detect` must use as well.
    format_version: int = PLAIN_VERSION

    @property
    def scored_unit(self) -> Unit:
        return stored_unit(self.unit)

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
        return msgspec.convert(fields, Manifest)
    except msgspec.ValidationError as error:
        raise RoleBreakError(f"{path} is not a feature store's manifest: {error}.") from error


# The examples that a store serves now, each with the index of the shard that holds its rows.
# A shard never changes to follow new labels or a new sample. Instead the store gains a selection,
# which is applied whenever the features are loaded. Rows that it leaves out stay on disk.
Selection = list[tuple[Example, int]]
_SPAN_FIELDS = ("start", "end", "hallucinated", "category")


def write_selection(path: epath.Path, selection: Selection) -> None:
    entries = []
    for example, shard in selection:
        fields: dict[str, Any] = dataclasses.asdict(example) | {"shard": shard}
        del fields["origin"]  # It is a path, and folders move.
        del fields["as_written"]  # The prompt is the one that was asked.
        fields["spans"] = [{key: span[key] for key in _SPAN_FIELDS} for span in fields["spans"]]
        if example.objects is not None:
            fields["objects"] = sorted(example.objects)
        # Releases that know nothing of unsure objects refuse this field, so it stands only if used.
        if fields.pop("unsure"):
            fields["unsure"] = sorted(example.unsure)
        if not example.answers:
            del fields["answers"]
        entries.append(fields)
    storage.write_json(path, {"examples": entries})


def read_selection(path: epath.Path) -> Selection:
    try:
        return [
            (msgspec.convert(fields | {"origin": str(path)}, Example), int(fields["shard"]))
            for fields in storage.read_json(path)["examples"]
        ]
    except (ValueError, KeyError, TypeError, msgspec.ValidationError) as error:
        raise RoleBreakError(
            f"{path} is damaged ({reason(error)}). Run `rolebreak extract` again to write it "
            "anew. The shards are kept."
        ) from error
