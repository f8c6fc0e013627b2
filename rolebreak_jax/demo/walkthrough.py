"""`rolebreak demo`: runs the ordinary pipeline on the demo model and on newly drawn scenes."""

import importlib.resources

from ml_collections import ConfigDict

from rolebreak_jax import pipeline, storage
from rolebreak_jax.configs import default
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.detection.api import detect
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.splits import held_out_images
from rolebreak_jax.method import load_probe
from rolebreak_jax.report.analysis_tables import show_analysis
from rolebreak_jax.report.result_tables import show_results
from rolebreak_jax.report.terminal import say, show_detection
from rolebreak_jax.store.features import load_features
from rolebreak_jax.traces import WIDE_CHANNELS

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
    config.max_new_tokens = 60  # Its captions are shorter, and spare cache slots cost time.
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
    say(("\nThe paper's findings, tested on these captions", "bold"))
    show_analysis(pipeline.analyze(config), config.workdir)


def _show_caption(config: ConfigDict) -> None:
    """Shows a held-out caption with a hallucination that the probe catches, and its rates."""
    features, probe = load_features(config.workdir), load_probe(f"{config.workdir}/probe")
    model = pipeline.open_model(config, probe)
    responses = {response.image_id: response for response in features.responses.values()}
    mistaken = set(features.image_ids[features.labels == 1])
    for name in sorted(held_out_images(features, config.seeds[0]), key=lambda n: n not in mistaken):
        response, image = responses[name], f"{config.images}/{name}"
        detection = detect(model, probe, image, response.prompt, response.token_ids)
        present = response.objects or []
        if any(span.flagged and span.category not in present for span in detection.spans):
            break
    say("\nThis small model shows how the tools work. It is not evidence for the paper.")
    if measured := probe.info and probe.info.metrics.get("calibration"):
        say(
            f"On scenes that it has not seen, the probe flags {measured['detection_rate']:.0%} of "
            f"hallucinated objects and {measured['false_alarm_rate']:.0%} of real ones. One catch:"
        )
    flags = f"--model={config.model} --probe={config.workdir}/probe --image={image}"
    say((f"\n$ rolebreak detect {flags}", "bold"))
    show_detection(detection)
    say(f"Really in the scene: {', '.join(present)}.")
