"""The demo: the ordinary steps, on the built-in model and on scenes that it has never seen."""

import importlib.resources

from ml_collections import ConfigDict

from rolebreak_jax import pipeline, storage
from rolebreak_jax.configs import default
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.detection.api import detect
from rolebreak_jax.detector import load_probe
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.splits import held_out_images
from rolebreak_jax.extraction.features import load_features
from rolebreak_jax.extraction.rows import WIDE_CHANNELS
from rolebreak_jax.report.tables import show_results
from rolebreak_jax.report.terminal import say, show_detection

QUESTION_IMAGES, CAPTION_IMAGES = 192, 1024
_TITLES = {"pope": "Yes/no questions, in POPE's format", "coco": "Captions, in COCO's format"}


def walk_through(
    workdir: storage.PathLike, questions: int = QUESTION_IMAGES, captions: int = CAPTION_IMAGES
) -> None:
    if storage.is_remote(workdir):
        raise RoleBreakError(
            "The demo keeps its model in --workdir, so that must be a local folder."
        )
    root = storage.as_path(workdir)
    for source in (importlib.resources.files(__package__) / "model").iterdir():
        with storage.writing(root / "model" / source.name) as file:
            file.write(source.read_bytes())
    files = write_datasets(root / "data", questions=questions, captions=captions)
    config = default.get_config()
    config.update(model=str(root / "model"), images=files.images, channels=WIDE_CHANNELS)
    for benchmark, title in _TITLES.items():
        say((f"\n{title}", "bold"))
        config.update(
            benchmark=benchmark,
            annotations=tuple(files.annotations[benchmark]),
            workdir=str(root / benchmark),
        )
        pipeline.extract(config)
        pipeline.train(config)
        show_results(pipeline.evaluate(config))
    _show_caption(config)
    say("\nThis small model shows how the tools work. It is not evidence for the paper.")


def _show_caption(config: ConfigDict) -> None:
    """The first held-out caption that has a flagged word, whether or not the flag is right."""
    features, probe = load_features(config.workdir), load_probe(f"{config.workdir}/probe")
    model = pipeline.open_model(config, probe)
    responses = {response.image_id: response for response in features.responses.values()}
    for name in held_out_images(features, config.seeds[0]):
        response, image = responses[name], f"{config.images}/{name}"
        detection = detect(model, probe, image, response.prompt, response.token_ids)
        if any(span.flagged for span in detection.spans):
            break
    say((f"\nA caption of {image}, which the probe has not seen", "bold"))
    show_detection(detection)
    say(f"\nReally in the scene: {', '.join(response.objects or [])}.")
    flags = f"--model={config.model} --probe={config.workdir}/probe --image={image}"
    say(f"Try: rolebreak detect {flags}")
