"""Feature stores with a planted signal, built without a model."""

import dataclasses

import numpy as np
from scipy.special import log_expit, softmax

from rolebreak_jax.store.format import Manifest, Response, Rows
from rolebreak_jax.store.shards import Store

CATEGORIES = np.array(["person", "dog", "cat", "car", "chair", "cup", "kite", "bench"])


def _answer_rows(rng, images, per_image, subsets, yes_rate):
    """Each image's first question is the same in every subset, as many of POPE's are."""
    image, subset, number, answer = np.indices((images, len(subsets), per_image, 2)).reshape(4, -1)
    question = np.arange(len(image)) // 2
    source = np.where(number == 0, question - subset * per_image, question)
    truth = (rng.random(len(image)) < yes_rate)[source]
    return {
        "image": image,
        "subsets": np.array(subsets)[subset],
        "example_ids": np.array([f"q{q}" for q in question]),
        "categories": rng.choice(CATEGORIES, len(image))[source],
        "texts": np.where(answer, "Yes", "No"),
        "labels": (answer != truth).astype(int),
        "answers": answer,
        "orders": np.zeros_like(image),
        "source": 2 * source + answer,
    }


def _text_rows(rng, images, per_image):
    image, order = np.indices((images, per_image)).reshape(2, -1)
    categories = rng.choice(CATEGORIES, len(image))
    return {
        "image": image,
        "subsets": np.full(len(image), ""),
        "example_ids": np.array([f"caption{i}" for i in image]),
        "categories": categories,
        "texts": categories,
        "labels": (rng.random(len(image)) < np.where(categories == "kite", 0.9, 0.2)).astype(int),
        "answers": np.full(len(image), -1),
        "orders": order,
        "source": np.arange(len(image)),
    }


def make_store(
    workdir,
    *,
    unit="answer",
    images=60,
    per_image=4,
    subsets=("random", "popular"),
    kinds=("",),
    layers=2,
    heads=3,
    hidden=8,
    head_width=4,
    cells=6,
    wide=False,
    signal=2.0,
    yes_rate=0.5,
    shards=3,
    seed=0,
    benchmark=None,
    model=None,
    edit=None,
):
    """Writes a store and returns `workdir`.

    In every channel the classes lie `signal` standard deviations apart along one direction.
    `edit(columns)` may change any column or channel in place before it is written.
    """
    rng = np.random.default_rng(seed)
    if unit == "answer":
        columns = _answer_rows(rng, images, per_image, subsets, yes_rate)
    else:
        columns = _text_rows(rng, images, per_image)
    image, source = columns.pop("image"), columns.pop("source")
    count, labels, orders = len(image), columns["labels"], columns["orders"]

    def planted(*shape):
        direction = rng.standard_normal(shape, np.float32)
        shift = np.multiply.outer(labels - 0.5, signal * direction / np.linalg.norm(direction))
        return (rng.standard_normal((count, *shape), np.float32) + shift.astype(np.float32))[source]

    def uniform(low, high):
        return rng.uniform(low, high, count)[source]

    logprobs = log_expit(-(signal * (labels - 0.5) + rng.standard_normal(count))[source])
    top = np.maximum(logprobs, np.log(0.5))
    positions = 3 * orders
    columns |= {
        "ids": np.array([f"row{i}" for i in range(count)]),
        "image_ids": np.array([f"image{i:04d}.jpg" for i in image]),
        "kinds": np.array(kinds)[source // 2 % len(kinds)],
        "starts": 10 * orders,
        "ends": 10 * orders + 3,
        "token_ids": columns["answers"] + 5,
        "positions": positions,
        "first_positions": positions,
        "last_positions": positions,
        "response_lengths": np.full(count, 1 if unit == "answer" else 3 * per_image),
        "repeats": (orders > 2).astype(int),
        "occurrences": 1 + (orders > 1),
        "source_counts": np.stack(np.broadcast_arrays(5, cells, 9, positions + 1), axis=1),
        "logprobs": logprobs,
        "entropies": uniform(0, 2),
        "next_entropies": uniform(0, 2) + signal * labels / 4,
        "span_logprobs": logprobs.copy(),
        "cumulative_logprobs": logprobs - positions / 2,
        "first_logprobs": logprobs.copy(),
        "first_entropies": uniform(0, 2),
        "first_top_logprobs": np.stack([top, np.log1p(-np.exp(top)) - 0.1], axis=1),
        "first_logprob_variances": uniform(3, 6),
        "allocations": softmax(planted(layers, heads, 4) + rng.normal(size=(layers, heads, 4)), -1),
    }
    channels = {"hidden": planted(hidden)}
    if wide:
        channels["head_outputs"] = planted(layers, heads, head_width)
        channels["image_attention"] = softmax(planted(layers, heads, cells), axis=-1) / 4
    columns |= channels
    if edit:
        edit(columns)

    identity = {"name": "synthetic", "family": "llava", "fingerprint": "f00d", "width": hidden}
    manifest = Manifest(
        model=identity | {"layers": layers, "heads": heads, "vocabulary": 100} | (model or {}),
        prompt={"template": "USER: <image> {prompt} ASSISTANT:", "options": {}},
        benchmark=benchmark or {"answer": "pope", "mention": "coco", "span": "mhaldetect"}[unit],
        unit=unit,
        settings={"scored_token": "last", "dtype": "float32"},
        inputs=f"synthetic-{seed}",
        channels={name: list(values.shape[1:]) for name, values in channels.items()},
        shards=shards,
    )
    store = Store.create(workdir, manifest)
    for index, own_images in enumerate(np.array_split(np.arange(images), shards)):
        own = {name: values[np.isin(image, own_images)] for name, values in columns.items()}
        responses = [
            Response(
                example_id=f"caption{i}",
                image_id=f"image{i:04d}.jpg",
                prompt="Describe this image.",
                text="A scene.",
                token_ids=[1, 2],
            )
            for i in (() if unit == "answer" else own_images)
        ]
        rows = Rows(**{field.name: own[field.name] for field in dataclasses.fields(Rows)})
        store.write_shard(index, rows, own, responses)
    return workdir
