"""`watch`, which gives verdicts on what a user's own transformers model generates.

It shares nothing with `reference.py`, so that the parity tests stay independent of it.
"""

import contextlib
import dataclasses
import functools
import json
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from rolebreak_jax.detection.probes import default_probe, for_default_probes
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.prompt_check import WatchedPrompt, read_prompt
from rolebreak_jax.method import Probe
from rolebreak_jax.method.record import read_record
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.model import Model
from rolebreak_jax.traces import Trace

_described = weakref.WeakKeyDictionary[Any, dict[str, Model]]()


@dataclasses.dataclass
class Watch:
    """`detections` has one verdict for each sequence that the last call of `generate` returned."""

    detections: list[Detection] = dataclasses.field(default_factory=list)


@contextlib.contextmanager
def watch(
    torch_model: Any,
    processor: Any,
    probe: Probe | None = None,
    *,
    unit: str | None = None,
    threshold: float | None = None,
) -> Iterator[Watch]:
    """Scores whatever `torch_model.generate` writes inside the `with` block.

    The tokens do not change, and no attention map is kept. Batches must be padded on the left.

    Args:
      torch_model: A transformers model of images and text, from `from_pretrained`.
      processor: The processor that makes its inputs.
      probe: From `load_probe`. For a model that comes with probes, None chooses by the prompt.
      unit: As for `detect`.
      threshold: As for `detect`.

    Raises:
      RoleBreakError: If the model or a prompt is not what the probe was trained on. It says what
        differs, before anything is generated.
    """
    from rolebreak_jax.interop.recording import Recorder  # It needs torch, which may be absent.

    model, watching = _describe(torch_model, probe), Watch()
    scorer_of = functools.cache(
        lambda p: Scorer.for_model(model, p, unit=unit, threshold=threshold)
    )
    if probe:
        scorer_of(probe)
    _check_processor(model, processor)
    original, was_replaced = torch_model.generate, "generate" in vars(torch_model)

    def generate(*arguments: Any, **options: Any) -> Any:
        watching.detections = []
        ids = arguments[0] if arguments else options.get("input_ids", options.get("inputs"))
        if ids is None:
            raise RoleBreakError("watch needs the prompts' ids: call generate(**inputs).")
        mask = options.get("attention_mask")
        real = np.ones(ids.shape, bool) if mask is None else mask.cpu().numpy().astype(bool)
        if not real[:, -1].all():
            raise RoleBreakError("Pad on the left, as in processor(..., padding_side='left').")
        prompts = [
            read_prompt(model.family, row[kept])
            for row, kept in zip(ids.cpu().numpy(), real, strict=True)
        ]
        scorers = [scorer_of(probe or default_probe(model, p.question, unit)) for p in prompts]
        sources = np.full(real.shape, -1)
        sources[real] = np.concatenate([prompt.sources for prompt in prompts])
        with Recorder(torch_model, sources) as recorder:
            recorder.read_options(options)
            output = original(*arguments, **options)
            readings = recorder.finish(getattr(output, "sequences", output), model.family.stop_ids)
        copies = len(readings) // len(prompts)  # More than 1 with `num_return_sequences`.
        watching.detections = [
            _detection(model, scorers[row // copies], prompts[row // copies], *read)
            for row, read in enumerate(readings)
        ]
        return output

    torch_model.generate = generate
    try:
        yield watching
    finally:
        if was_replaced:
            torch_model.generate = original
        else:
            del torch_model.generate


def _describe(torch_model: Any, probe: Probe | None) -> Model:
    """The checkpoint that the model was loaded from. Its weights are sampled, but not loaded."""
    name = getattr(torch_model, "name_or_path", None)
    if not (name and hasattr(torch_model, "generate")):
        raise RoleBreakError("watch takes a model from transformers' from_pretrained.")
    if getattr(torch_model, "peft_config", None) or getattr(torch_model, "is_quantized", False):
        raise RoleBreakError(
            "The model has an adapter or is quantised, so it attends otherwise than the checkpoint "
            "that a probe knows. Merge any adapter, and save and load the model without quantising."
        )
    commit = getattr(torch_model.config, "_commit_hash", None)
    options = json.dumps(read_record(probe.info).prompt_options if probe else {})
    # A program may enter `watch` for each request, and reading the checkpoint takes a second.
    known = _described.setdefault(torch_model, {})
    if options not in known:
        known[options] = Model(name, "float32", {}, preferred=json.loads(options), revision=commit)
    if not (model := known[options]).family.has_chat:
        raise RoleBreakError(f"watch does not serve the {model.family.name} family. Use rb.detect.")
    return model if probe else for_default_probes(model)


def _check_processor(model: Model, processor: Any) -> None:
    """Refuses settings that change the picture, where the prompt's ids would not show it."""
    theirs, ours = getattr(processor, "image_processor", None), model.family.image_processor
    if theirs is None:
        raise RoleBreakError("watch takes the model's processor, which has its image processor.")
    for name in ("image_mean", "image_std", "do_image_splitting"):
        given, needed = (getattr(each, name, None) for each in (theirs, ours))
        if np.ravel([given]).tolist() != np.ravel([needed]).tolist():
            raise RoleBreakError(f"The processor has {name}={given}, but the probe needs {needed}.")
    how = model.family.options.get("preprocessing")
    if how and bool(getattr(theirs, "do_pad", False)) != (pads := how == "pad"):
        raise RoleBreakError(
            f"The probe was trained with preprocessing={how!r}, so it needs a "
            f"LlavaImageProcessor with do_pad={pads}."
        )


def _detection(
    model: Model,
    scorer: Scorer,
    prompt: WatchedPrompt,
    ids: np.ndarray,
    readings: dict[str, np.ndarray],
    truncated: bool,
) -> Detection:
    text, offsets = model.family.tokenizer.decode(ids.tolist())
    trace = Trace(
        text=text,
        token_ids=np.append(prompt.ids, ids),
        sources=np.append(prompt.sources, np.full(len(ids), SELF)),
        offsets=offsets,
        _readings={},
        **readings,
    )
    scorer = scorer.for_prompt(prompt.question, is_single_turn=prompt.is_single_turn)
    normalised = scorer.normaliser.written(text, prompt.question)
    if not (normalised.unscored or normalised.is_a_prefix):
        scorer = scorer.uncalibrated(
            "the response has reasoning or markup that `detect` would remove"
        )
    return scorer.detection(prompt.question, trace, normalised, generated=True, truncated=truncated)
