"""Trains the model's two probes by the ordinary steps, on photographs that it has never seen."""

from collections.abc import Sequence
from pathlib import Path

from rolebreak_jax import pipeline, storage
from rolebreak_jax.configs import builtin
from rolebreak_jax.data.benchmarks.coco import Photograph, shuffled
from rolebreak_jax.method import save_probe
from rolebreak_jax.shipped import ANSWERS, CAPTIONS

_SHARE_HELD_BACK = 0.2


def hold_back(
    photographs: Sequence[Photograph], seed: int
) -> tuple[list[Photograph], list[Photograph]]:
    """The photographs for the model, and a fifth for its probes.

    On its own training photographs the model would make too few mistakes, and of another kind.
    """
    order = shuffled((photograph.id for photograph in photographs), seed)
    held = set(order[: round(_SHARE_HELD_BACK * len(order))])
    return [p for p in photographs if p.id not in held], [p for p in photographs if p.id in held]


def train_probes(
    model: Path, photographs: Sequence[Photograph], images: str, workdir: Path
) -> None:
    """Saves both probes in the model's folder. Their features and figures stay in `workdir`."""
    annotations = workdir / "held_back.json"
    storage.write_json(annotations, _as_coco(photographs))
    for benchmark, name in (("pope", ANSWERS), ("coco", CAPTIONS)):
        config = builtin.get_config(f"builtin_{benchmark}")
        config.update(model=str(model), images=images, annotations=(str(annotations),), channels=())
        # The config's float32 stays, whatever the model was trained in, because `detect` uses it.
        config.workdir = str(workdir / benchmark)
        pipeline.extract(config)
        save_probe(model / name, pipeline.train(config))


def _as_coco(photographs: Sequence[Photograph]) -> dict[str, object]:
    """Which objects each photograph holds, and its captions. The benchmarks need no boxes."""
    names = sorted({box.category for photograph in photographs for box in photograph.boxes})
    annotations: list[dict[str, object]] = []
    for p in photographs:
        annotations += [{"image_id": p.id, "category_id": names.index(b.category)} for b in p.boxes]
        annotations += [{"image_id": p.id, "caption": caption} for caption in p.captions]
    return {
        "images": [{"id": p.id, "file_name": p.name} for p in photographs],
        "categories": [{"id": index, "name": name} for index, name in enumerate(names)],
        "annotations": annotations,
    }
