"""Writes scenes that the demo model never saw, in the four benchmarks' own file formats."""

import collections
import dataclasses
import itertools
import json
import random
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.demo import wording
from rolebreak_jax.demo.scenes import CATEGORIES, SIZE, Scene, draw, owners, scenes
from rolebreak_jax.errors import RoleBreakError

_POPE_PAIRS = 3  # Each image has this many yes questions, and as many no questions, in a subset.
_ASIDE = "It looks like a calm day."

_Row = dict[str, Any]
_Scenes = Mapping[int, Scene]  # By image id.


@dataclasses.dataclass(frozen=True, kw_only=True)
class DemoFiles:
    images: str
    annotations: Mapping[str, list[str]]  # By benchmark: pope, amber, coco and mhaldetect.


def write_datasets(
    folder: storage.PathLike, *, questions: int, captions: int, seed: int = 0
) -> DemoFiles:
    """Writes `questions` images for POPE and AMBER, and `captions` for COCO and M-HalDetect.

    The same arguments give the same bytes. No seed gives the scenes that the model was trained on.
    """
    if min(questions, captions) < 1:
        raise RoleBreakError(
            f"The demo needs at least one image of each kind, not {questions} for questions "
            f"and {captions} for captions."
        )
    root = storage.as_path(folder)
    # Questions use the odd ids and captions the even ones, so that an image keeps its name however
    # many of each kind are written.
    rich = (s for s in scenes(f"questions {seed}") if len(s.groups) >= _POPE_PAIRS)
    asked = dict(zip(range(1, 2 * questions, 2), rich, strict=False))
    described = dict(zip(range(2, 2 * captions + 1, 2), scenes(f"captions {seed}"), strict=False))
    for image_id, scene in (asked | described).items():
        with storage.writing(root / "images" / _file_name(image_id)) as file:
            draw(scene).save(file, "PNG", compress_level=1)

    rng = random.Random(seed)
    texts = {
        "pope": {
            f"coco_pope_{subset}.json": "".join(json.dumps(row) + "\n" for row in rows)
            for subset, rows in _pope(asked, rng).items()
        },
        "amber": _as_json(_amber(asked, rng)),
        "coco": _as_json(_coco(described)),
        "mhaldetect": _as_json({"val_raw.json": list(_mhaldetect(described, rng))}),
    }
    annotations = collections.defaultdict(list)
    for benchmark, files in texts.items():
        for name, text in files.items():
            storage.write_text(root / benchmark / name, text)
            annotations[benchmark].append(str(root / benchmark / name))
    return DemoFiles(images=str(root / "images"), annotations=dict(annotations))


def _file_name(image_id: int) -> str:
    return f"scene_{image_id:012d}.png"


def _as_json(files: Mapping[str, object]) -> dict[str, str]:
    return {name: json.dumps(value) + "\n" for name, value in files.items()}


def _pope(images: _Scenes, rng: random.Random) -> dict[str, list[_Row]]:
    """The subsets share their yes questions, and differ in which absent objects they ask about."""
    frequency = collections.Counter(name for s in images.values() for name in s.categories)
    together = collections.Counter(
        pair for s in images.values() for pair in itertools.permutations(s.categories, 2)
    )
    subsets: dict[str, list[_Row]] = {"random": [], "popular": [], "adversarial": []}
    for image_id, scene in images.items():
        present = rng.sample(scene.categories, _POPE_PAIRS)
        absent = wording.absent(scene)
        negatives = {
            "random": rng.sample(absent, _POPE_PAIRS),
            "popular": sorted(absent, key=lambda name: -frequency[name])[:_POPE_PAIRS],
            "adversarial": _companions(present, absent, together),
        }
        for subset, rows in subsets.items():
            for name in itertools.chain(*zip(present, negatives[subset], strict=True)):
                question = wording.existence_question(scene, name)
                rows.append(
                    {
                        "question_id": len(rows) + 1,
                        "image": _file_name(image_id),
                        "text": question.text,
                        "label": _answer(question),
                    }
                )
    return subsets


def _companions(
    present: list[str], absent: list[str], together: Mapping[tuple[str, str], int]
) -> list[str]:
    """Picks a different absent object for each present one: the one most often seen with it."""
    chosen: list[str] = []
    for name in present:
        counts = {other: together[name, other] for other in absent if other not in chosen}
        chosen.append(max(counts, key=counts.__getitem__))
    return chosen


def _answer(question: wording.Question) -> str:
    return "yes" if question.truth else "no"


def _amber(images: _Scenes, rng: random.Random) -> dict[str, list[_Row]]:
    rows: list[tuple[int, str, _Row]] = [
        (
            image_id,
            wording.DESCRIBE,
            {"type": "generative", "truth": scene.categories, "hallu": wording.absent(scene)},
        )
        for image_id, scene in images.items()
    ]
    rows += [
        (image_id, question.text, {"type": kind, "truth": _answer(question)})
        for image_id, scene in images.items()
        for kind, question in _amber_questions(scene, rng)
    ]
    return {
        "query_all.json": [
            {"id": number, "image": _file_name(image_id), "query": query}
            for number, (image_id, query, _) in enumerate(rows, 1)
        ],
        "annotations.json": [{"id": number, **row[2]} for number, row in enumerate(rows, 1)],
    }


def _amber_questions(scene: Scene, rng: random.Random) -> Iterator[tuple[str, wording.Question]]:
    # As in AMBER, every existence question has the answer no, and a relation question's type name
    # depends on its answer.
    for name in rng.sample(wording.absent(scene), 2):
        yield "discriminative-hallucination", wording.existence_question(scene, name, "this")
    coloured, counted, placed = rng.sample(scene.groups, 3)
    for truth in (True, False):
        yield "discriminative-attribute-state", wording.colour_question(coloured, truth, rng)
        yield "discriminative-attribute-number", wording.number_question(counted, truth, rng)
        kind = "discriminative-relation" if truth else "relation"
        yield kind, wording.place_question(placed, truth, rng)


def _coco(images: _Scenes) -> dict[str, _Row]:
    common = {
        "info": {"description": "Drawn scenes from the rolebreak-jax demo"},
        "licenses": [],
        "images": [
            {"id": image_id, "file_name": _file_name(image_id), "width": SIZE, "height": SIZE}
            for image_id in images
        ],
    }
    categories = [
        {"id": category.coco_id, "name": name, "supercategory": category.supercategory}
        for name, category in CATEGORIES.items()
    ]
    instances = (row for image_id, scene in images.items() for row in _instances(image_id, scene))
    references = ({"image_id": i, "caption": wording.caption(s)} for i, s in images.items())
    return {
        "instances.json": {**common, "categories": categories, "annotations": _numbered(instances)},
        "captions.json": {**common, "annotations": _numbered(references)},
    }


def _numbered(rows: Iterable[_Row]) -> list[_Row]:
    return [{"id": number, **row} for number, row in enumerate(rows, 1)]


def _instances(image_id: int, scene: Scene) -> Iterator[_Row]:
    visible = owners(scene).histogram()
    for number, figure in enumerate(scene.figures, 1):
        if figure.name in CATEGORIES:
            yield {
                "image_id": image_id,
                "category_id": CATEGORIES[figure.name].coco_id,
                "bbox": [figure.x, figure.y, *figure.image.size],
                "area": visible[number],
                "iscrowd": 0,
                "segmentation": [],
            }


def _mhaldetect(images: _Scenes, rng: random.Random) -> Iterator[_Row]:
    """Yields each scene's caption as a labelled response, with some objects made absent ones."""
    for image_id, scene in images.items():
        said = [
            wording.mistaken(scene, group, rng) if rng.random() < 0.3 else group
            for group in scene.groups
        ]
        parts = wording.caption_parts(dataclasses.replace(scene, groups=tuple(said)))
        parts += [" ", _ASIDE]
        labels = {
            2 * index + 1: "ACCURATE" if group in scene.groups else "INACCURATE"
            for index, group in enumerate(said)
        } | {len(parts) - 1: "ANALYSIS"}
        starts = [0, *itertools.accumulate(map(len, parts))]
        yield {
            "question": f"<image>\n{wording.DESCRIBE}",
            "response": "".join(parts),
            "image": _file_name(image_id),
            "annotations": [
                {"start": starts[i], "end": starts[i + 1], "text": parts[i], "label": label}
                for i, label in labels.items()
            ],
        }
