"""What a probe records of its training, and the check that it is given the model that it knows."""

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.claim_kinds import KindFigures

if TYPE_CHECKING:
    from rolebreak_jax.method.probe import Probe

# The version of the rules in `text/` that decide what a probe reads. In version 1, a user's own
# prompts and responses reached the model as they were written. A change to the rules needs a new
# version, so that a probe which was trained under the old ones goes on getting them.
AS_WRITTEN, NORMALISED = 1, 2
TEXT_RULES = NORMALISED


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ProbeInfo:
    """Plain JSON values, compared and hashed by content so that they can be static under `jit`."""

    model: dict[str, Any]  # As in the feature store's manifest.
    prompt: dict[str, Any]
    unit: str  # A `Unit.stored_name`, such as "mention".
    scored_token: str  # "last", "first" or "mean".
    eps: float
    synonyms: str | None = None  # The list that found the mentions; None is the built-in one.
    training: dict[str, Any] = dataclasses.field(default_factory=dict)  # Benchmark, seed, C, sizes.
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)  # On held-out images.

    def __post_init__(self) -> None:
        # Made once, because `jit` compares static values at every call.
        content = json.dumps(dataclasses.asdict(self), sort_keys=True, allow_nan=False)
        object.__setattr__(self, "_content", content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProbeInfo) and vars(self)["_content"] == vars(other)["_content"]

    def __hash__(self) -> int:
        return hash(vars(self)["_content"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptation:
    """One move of a probe to another model or setting, by `rolebreak adapt`."""

    # These four say where it came from.
    probe: str
    weights: str  # A digest.
    model: dict[str, Any]
    prompt: dict[str, Any]
    # These say what set its role and threshold again. A probe that was moved unchanged has none.
    images: int = 0
    rows: int = 0
    judge: str | None = None  # None if people labelled every word.
    false_alarm_rate: float | None = None
    role_agreement: float | None = None

    def describe(self) -> str:
        """A clause that tells a reader what was done."""
        origin = f"from {self.probe}, a probe for {self.model.get('name')}"
        if not self.images:
            return f"it was moved unchanged {origin}, so its false-alarm rate is not known"
        words = "model-labelled words" if self.judge else "words"
        return f"it was adapted {origin}, on the {words} of {self.images:,} photographs"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProbeRecord:
    """What detection needs from a `ProbeInfo`. The defaults are for a probe that has none."""

    unit: str | None = None  # As stores and probes name it.
    scored_token: Literal["last", "first", "mean"] = "last"
    synonyms: str | None = None
    text_rules: int = TEXT_RULES
    answer_instruction: str | None = None  # What followed each question; None if none was asked.
    own_instructions: bool = False  # Whether the questions brought instructions of their own.
    caption_prompt: str = ""
    habitual_styles: tuple[str, ...] | None = None  # None if they were not recorded.
    is_greedy: bool = False  # Whether it learnt from responses that were decoded greedily.
    is_tuned: bool = False
    model_labelled: str | None = None  # The model that made its labels, if people did not.
    kinds: tuple[KindFigures, ...] | None = None  # Only a word probe has them.
    adaptations: tuple[Adaptation, ...] = ()  # The oldest first.
    fingerprint: str | None = None
    first_layers: int | None = None
    prompt_options: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def origin(self) -> str:
        """What a reader is told of a probe that has been moved, or "" for any other."""
        moves = self.adaptations
        return f"The probe is not calibrated here: {moves[-1].describe()}." if moves else ""


def read_record(info: ProbeInfo | None) -> ProbeRecord:
    """Checks a probe's plain JSON, and fills in what an earlier release did not record."""
    if info is None:
        return ProbeRecord()
    training, extraction = info.training, info.training.get("extraction", {})
    implied = {
        "text_rules": text_rules_of(training.get("benchmark"), extraction),
        "is_greedy": "max_new_tokens" in extraction and "sampling" not in extraction,
        "kinds": info.metrics.get("kinds"),
        "is_tuned": "tuning" in training,
        "prompt_options": info.prompt.get("options", {}),
    }
    try:
        # The conversion takes the record's fields from these, and ignores all their other keys.
        fields = info.model | extraction | implied | training | dataclasses.asdict(info)
        record = msgspec.convert(fields, ProbeRecord)
    except msgspec.ValidationError as error:
        raise RoleBreakError(f"The probe's `info` is damaged: {error}.") from error
    if record.text_rules > TEXT_RULES:
        raise RoleBreakError(
            f"This probe reads text by version {record.text_rules} of the rules, but this release "
            f"has version {TEXT_RULES}. Upgrade rolebreak-jax."
        )
    return record


def text_rules_of(benchmark: str | None, settings: Mapping[str, object]) -> int:
    """The version of the text rules under which a feature store with these settings was started."""
    return AS_WRITTEN if benchmark == "custom" and not settings.get("plain_prompts") else NORMALISED


def check_compatible(probe: "Probe", model: Mapping[str, Any], prompt: Mapping[str, Any]) -> None:
    """Raises `RoleBreakError` unless the probe was trained for this model and prompt format.

    Args:
      probe: if it has no `info`, only its numbers of layers and heads can be checked.
      model: the model's description, as in a feature store's manifest.
      prompt: the prompt format's description, as in a feature store's manifest.
    """
    info = probe.info
    if info and any(info.model.get(key) != model.get(key) for key in ("family", "fingerprint")):
        raise RoleBreakError(
            f"This probe was trained for {_describe(info.model)}, not for {_describe(model)}. "
            "Heads play other roles in another model: train a probe on this one or, if it is a "
            "fine-tune of that, move the probe with `rolebreak adapt`."
        )
    layers, heads, _ = probe.weights.shape
    offered = model.get("layers", layers)
    if info and "first_layers" in info.model:
        offered = min(offered, layers)  # Such a probe has no use for the later layers.
    if (offered, model.get("heads", heads)) != (layers, heads):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, but {_describe(model)} has "
            f"{model.get('layers')} layers of {model.get('heads')}."
        )
    # Saving a probe turns tuples into lists, so both descriptions are compared as JSON.
    if info and (found := _differences(*json.loads(json.dumps([info.prompt, dict(prompt)])))):
        raise RoleBreakError(
            f"This probe was trained with another prompt format ({'; '.join(found)}). "
            "Use the probe's settings, or move it to these with `rolebreak adapt`."
        )
    # An earlier release recorded no digest of the token ids, and its probes stay valid.
    digests = {about.get("tokenizer") for about in (info.model, model)} if info else set()
    if len(digests - {None}) > 1:
        raise RoleBreakError(
            "This probe was trained on other token ids. The weights and the prompt are the same, "
            "but this checkpoint's tokenizer splits the prompt differently. A copy that lacks "
            "tokenizer.json does that: use the same tokenizer files."
        )


def _describe(model: Mapping[str, Any]) -> str:
    commit = f"@{model['commit']}" if "commit" in model else ""
    return (
        f"{model.get('name', 'a model')}{commit} "
        f"(family {model.get('family')}, fingerprint {model.get('fingerprint')})"
    )


def _differences(trained: Any, given: Any, path: tuple[str, ...] = ()) -> list[str]:
    if isinstance(trained, dict) and isinstance(given, dict):
        keys = sorted(trained.keys() | given.keys())
        return [d for k in keys for d in _differences(trained.get(k), given.get(k), (*path, k))]
    return [] if trained == given else [f"{'.'.join(path)}: {trained!r:.400}, not {given!r:.400}"]
