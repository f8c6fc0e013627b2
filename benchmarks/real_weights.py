"""All of POPE on a pretrained text model that is given each image as its annotated objects.

Runs the ordinary commands, then compares the port with transformers on the same weights.
"""

import collections
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import transformers
from absl import app, flags

import rolebreak_jax as rb
from benchmarks.common import clock, report
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.interop.reference import Reference

MODEL = flags.DEFINE_string(
    "model", "HuggingFaceTB/SmolLM2-135M-Instruct", "A folder, a hub id, or a .gguf file."
)
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
INSTANCES = flags.DEFINE_string("instances", None, "COCO instances of its images.", required=True)
OUTPUT = flags.DEFINE_string("output", "runs/real_weights", "The folder for everything.")
LIMIT = flags.DEFINE_integer("limit", 500, "Use only the first so many images.")
STEPS = flags.DEFINE_list(
    "steps", ["parity", "extract", "train", "evaluate", "analyze"], "Which parts to run."
)


def dequantise(gguf: Path, folder: Path) -> str:
    if not (folder / "model.safetensors").exists():
        options = {"pretrained_model_name_or_path": gguf.parent, "gguf_file": gguf.name}
        transformers.AutoTokenizer.from_pretrained(**options).save_pretrained(folder)
        quantised = transformers.AutoModelForCausalLM.from_pretrained(**options, dtype="float32")
        settings = quantised.config.to_dict()
        settings.pop("quantization_config", None)
        plain = transformers.AutoModelForCausalLM.from_config(type(quantised.config)(**settings))
        plain.load_state_dict(quantised.state_dict())
        plain.save_pretrained(folder)
    return str(folder)


def describe_images(instances: str) -> dict[str, str]:
    coco = json.loads(Path(instances).read_bytes())
    names = {category["id"]: category["name"] for category in coco["categories"]}
    objects: dict[int, dict[str, None]] = collections.defaultdict(dict)
    for annotation in coco["annotations"]:
        objects[annotation["image_id"]][names[annotation["category_id"]]] = None
    return {
        image["file_name"]: f"{', '.join(objects[image['id']]) or 'nothing'}."
        for image in coco["images"]
    }


def compare_with_transformers(model: str, passages: dict[str, str]) -> None:
    """Forced answers to 12 questions, and three greedy responses of up to 32 tokens."""
    exact, half = rb.load_model(model), rb.load_model(model, "bfloat16")
    reference = Reference(exact.family)
    examples = load_benchmark("pope", ANNOTATIONS.value).examples[::750]
    cases = [(passages[e.image_id], e.prompt, word) for e in examples for word in ("Yes", "No")]
    cases += [(passages[e.image_id], "Describe this image.", "") for e in examples[:3]]
    errors: dict[tuple[str, str], list[float]] = collections.defaultdict(list)
    same = generated = 0
    for passage, prompt, word in cases:
        ours = (
            rb.trace(exact, passage, prompt, word)
            if word
            else rb.generate(exact, passage, prompt, 32)
        )
        ids = ours.token_ids[ours.sources == 3]
        allocations, logprobs = reference.read(passage, prompt, ours.token_ids, ours.sources)
        if not word:
            same, generated = same + int(np.sum(logprobs.argmax(-1) == ids)), generated + len(ids)
        for dtype, trace in {
            "float32": ours,
            "bfloat16": rb.trace(half, passage, prompt, ids.tolist()),
        }.items():
            errors[dtype, "allocation"] += np.abs(trace.allocations - allocations).ravel().tolist()
            errors[dtype, "logprob"] += np.abs(
                trace.logprobs - logprobs[range(len(ids)), ids]
            ).tolist()
    for (dtype, kind), values in errors.items():
        report(dtype=dtype, error_of=kind, largest=max(values), mean=float(np.mean(values)))
    report(same_greedy_tokens=same, of=generated)


def main(_: Sequence[str]) -> None:
    output, model = Path(OUTPUT.value), MODEL.value
    output.mkdir(parents=True, exist_ok=True)
    if model.endswith(".gguf"):
        model = dequantise(Path(model), output / Path(model).stem)
    passages = describe_images(INSTANCES.value)
    (output / "contexts.json").write_text(json.dumps(passages))
    extraction = [
        f"--model={model}",
        "--benchmark=pope",
        f"--annotations={','.join(ANNOTATIONS.value)}",
        f"--contexts={output / 'contexts.json'}",
        "--channels=head_outputs",
        f"--limit={LIMIT.value}",
    ]
    for step in STEPS.value:
        with clock() as taken:
            if step == "parity":
                compare_with_transformers(model, passages)
            else:
                command = [sys.executable, "-m", "rolebreak_jax.launch.main", step]
                command += [
                    f"--workdir={output / 'work'}",
                    *(extraction if step == "extract" else []),
                ]
                if status := subprocess.run(command).returncode:
                    sys.exit(status)
        report(step=step, seconds=taken.seconds)


if __name__ == "__main__":
    app.run(main)
