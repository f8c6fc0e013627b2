"""The README.md of a trained probe, which the Hugging Face hub shows as its model card."""

import json
import re
import shlex
from collections.abc import Sequence
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.method import Probe, ProbeInfo
from rolebreak_jax.method.artifact import save_card
from rolebreak_jax.method.claim_kinds import KindFigures, coverage_note
from rolebreak_jax.method.record import Adaptation, read_record
from rolebreak_jax.text.prompts import CAPTION_PROMPT
from rolebreak_jax.units import stored_unit

_QUESTION = "Is there a dog in the image?"


def write_model_card(probe: Probe, workdir: storage.PathLike) -> None:
    """Writes the card of a probe from `train` or `adapt` into the workdir's `probe/`."""
    assert probe.info is not None
    info, name = probe.info, probe.info.model["name"]
    # A JSON string is also a YAML string, whatever it holds.
    base = f"base_model: {json.dumps(name)}\n" if "commit" in info.model else ""
    paragraphs = [
        f"---\nlibrary_name: rolebreak-jax\ntags: [hallucination-detection, role-break]\n{base}---",
        f"# A Role-Break probe for {_code(name)}",
        "This probe reads the model's attention, and scores each "
        f"{stored_unit(info.unit).singular} for hallucination. It accepts only the "
        "weights and the prompt that it was trained with.",
        *("## Use", *_use(info)),
        *("## Model", _listed(info.model)),
        *("## Prompt", _block(info.prompt["template"]), _listed(info.prompt.get("options", {}))),
    ]
    if moves := read_record(info).adaptations:
        paragraphs += ["## Origin", *_origin(moves, info)]
    else:
        paragraphs += ["## Data", *_data(info), "## Measured figures", *_figures(probe, info)]
    save_card(storage.as_path(workdir) / "probe", "".join(f"{p}\n\n" for p in paragraphs if p))


def _use(info: ProbeInfo) -> list[str]:
    model, extraction = info.model, info.training["extraction"]
    prompt = extraction.get("caption_prompt", CAPTION_PROMPT)
    flags = {
        "model": model["name"],
        "revision": model.get("commit"),
        "base_model": model.get("base_model"),
        "dtype": None if extraction.get("dtype") == "float32" else extraction.get("dtype"),
        "probe": "PROBE",
        **({"context": "A dog, a bus."} if model["family"] == "text" else {"image": "photo.jpg"}),
        "prompt": _QUESTION if stored_unit(info.unit).is_short_answer else prompt,
    }
    words = [f"--{flag}={shlex.quote(value)}" for flag, value in flags.items() if value]
    advice = "Replace `PROBE` with this folder's path or its hub id."
    if "commit" not in model and model["family"] != "builtin":
        advice += " The model was read from a folder, so give `--model` that folder's path."
    if "@" not in model.get("base_model", "@"):
        advice += " Its base was read from a folder, so give `--base_model` that folder's path."
    return [_block(" \\\n  ".join(["rolebreak detect", *words]), "sh"), advice]


def _origin(moves: Sequence[Adaptation], info: ProbeInfo) -> list[str]:
    """Each move of a probe from `adapt`, the latest first."""
    paragraphs = [
        "Its weights were trained for another model or setting. **Its accuracy has not been "
        "measured on this one,** and its probabilities are not calibrated."
    ]
    for move in reversed(moves):
        fields = vars(move) | {"model": move.model["fingerprint"], "prompt": move.prompt["options"]}
        said = _plain(move.describe())
        paragraphs += [f"{said[0].upper()}{said[1:]}.", _listed(fields)]
    return paragraphs + [f"Note: {_plain(note)}" for note in info.training["notes"]]


def _data(info: ProbeInfo) -> list[str]:
    training = info.training
    origin = f"The benchmark is {_code(training['benchmark'])}."
    if labeller := training["extraction"].get(MODEL_LABELLED):
        origin += (
            f" **Its images are model-labelled**, by {_code(labeller)}. The figures below measure "
            "agreement with that model's labels, mistakes included."
        )
    fitting = {key: training[key] for key in ("version", "method", "C")} | {"eps": info.eps}
    if tuning := training.get("tuning"):
        return [
            f"{origin} The probe was fitted to all {training['rows']:,} rows of "
            f"{training['images']:,} images. It is the best of {len(tuning['candidates'])} "
            f"candidates in {tuning['folds']} folds by image, drawn with seed {training['seed']}.",
            _listed(training["extraction"] | fitting),
        ]
    parts = {"Fit": "", "Calibration": "calibration_", "Held out": "held_out_"}
    rows = [
        f"| {name} | {training[f'{prefix}rows']:,} | {training[f'{prefix}images']:,} |"
        for name, prefix in parts.items()
    ]
    return [
        f"{origin} The three parts share no image, and were drawn with seed {training['seed']}.",
        "\n".join(["| Part | Rows | Images |", "| --- | --- | --- |", *rows]),
        _listed(training["extraction"] | fitting),
    ]


def _figures(probe: Probe, info: ProbeInfo) -> list[str]:
    metrics, measured = info.metrics, info.metrics.get("calibration", {})
    figures = {
        "AUROC": metrics["auroc"],
        "AUPRC": metrics["auprc"],
        "AUROC on the answers that the model itself would give": metrics.get("own_answers_auroc"),
        "Threshold": probe.threshold if measured else None,
        "Share of faithful outputs flagged": measured.get("false_alarm_rate"),
        "Share of hallucinated outputs flagged": measured.get("detection_rate"),
        "Calibration error": measured.get("error"),
        "Share of rows marked as unfamiliar": metrics.get("unfamiliar_rate"),
    }
    origin = "the held-out images"
    if "tuning" in info.training:
        origin = "the out-of-fold scores, which also chose the probe and set its threshold"
        del figures["Calibration error"]
    rows = [f"| {name} | {value:.3f} |" for name, value in figures.items() if value is not None]
    return [
        f"All are from {origin}, and may not hold for other images or prompts.",
        "\n".join(["| Figure | Value |", "| --- | --- |", *rows]) if rows else "",
        *_kinds(read_record(info).kinds),
        *(f"Note: {_plain(note)}" for note in info.training["notes"]),
    ]


def _kinds(figures: Sequence[KindFigures] | None) -> list[str]:
    """A word probe's accuracy on each kind of claim."""
    rows = [
        f"| {kind.claims or 'mixed'} | {_plain(f'{kind.benchmark} {kind.kind}')} | {kind.errors} "
        f"| {'model-labelled' if kind.model_labelled else 'the benchmark'} "
        f"| {kind.rows:,} | {kind.auroc:.3f} "
        f"| {'' if kind.logprob_auroc is None else f'{kind.logprob_auroc:.3f}'} |"
        for kind in figures or ()
    ]
    header = "| Claims | Rows from | Errors | Labels | Rows | AUROC | Log-probability's |"
    table = "\n".join([header, "| --- " * 7 + "|", *rows]) if rows else ""
    return [] if figures is None else [table, coverage_note(figures)]


def _listed(fields: dict[str, Any]) -> str:
    return "\n".join(
        f"- {name}: {_code(json.dumps(value, ensure_ascii=False))}"
        for name, value in fields.items()
        if value is not None
    )


def _fence(text: str, least: int) -> str:
    """Backticks enough that none in the text can end it."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])


def _code(text: str) -> str:
    fence, line = _fence(text, 1), " ".join(text.splitlines())
    return f"{fence} {line} {fence}" if "`" in line else f"`{line}`"


def _block(text: str, language: str = "text") -> str:
    return f"{_fence(text, 3)}{language}\n{text}\n{_fence(text, 3)}"


def _plain(text: str) -> str:
    """A note may quote a name from a user's file, which must not be read as Markdown."""
    return re.sub(r"[\\`*_\[\]<>&~|]", r"\\\g<0>", " ".join(text.split()))
