"""The endless stream of rows on which the projector and the adapter are trained."""

import dataclasses
import random
from collections.abc import Iterator, Sequence

import numpy as np

from rolebreak_jax.builtin.training.dialogues import Teacher
from rolebreak_jax.builtin.training.repeats import tokens_to_avoid
from rolebreak_jax.data.benchmarks.coco import Photograph
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.training.dialogues import DialogueRow, Packer

_ROW_LENGTH, _TARGETS = 128, 56
_COMMON_TOKENS = 3000  # GPT-2 numbers its tokens roughly by how common they are.


def response_vocabulary(family: Family, photographs: Sequence[Photograph]) -> np.ndarray:
    """The sorted ids of the tokens that a response can hold, and of the most common others.

    Logits for these alone take a quarter off the cost of a step.
    """
    ids = {*range(min(_COMMON_TOKENS, family.decoder_config.vocabulary)), *family.stop_ids}
    for text in Teacher(photographs).phrases(photographs):
        ids.update(family.tokenizer.encode(f" {text}")[0])
    return np.array(sorted(ids))


def dialogue_rows(
    family: Family,
    photographs: Sequence[Photograph],
    described: np.ndarray,
    least_listed: float,
    seed: int,
) -> Iterator[DialogueRow]:
    """One row for each photograph in turn, for ever.

    Args:
      family: Writes the prompts.
      photographs: N photographs. Captions are scarce, so in each epoch a photograph comes up once
        for its boxes and once more for each of its captions.
      described: [N, 1 + cells, objects + D], from `ObjectHead.describe`.
      least_listed: A list leaves out the objects that the head gives a lower probability.
      seed: Of the order and of the dialogues.
    """
    rng, teacher = random.Random(seed), Teacher(photographs)
    packer, cells = Packer(family, _ROW_LENGTH, _TARGETS), np.arange(family.cell_count)
    epoch = [
        index
        for index, photograph in enumerate(photographs)
        for _ in range(bool(photograph.boxes) + len(teacher.usable_captions(photograph)))
    ]
    while True:
        for index in rng.sample(epoch, len(epoch)):
            chances = zip(family.config.objects, described[index, 0], strict=False)
            unlisted = {name for name, chance in chances if chance < least_listed}
            evidence = Evidence(inputs={"described": described[index]}, cells=cells)
            yield packer.pack(evidence, teacher.dialogues(photographs[index], rng, unlisted))


def with_tokens_to_avoid(
    rows: Iterator[DialogueRow], vocabulary: np.ndarray, spared: int
) -> Iterator[DialogueRow]:
    """Adds what the penalty on repeats reads. It spares so many of the first rows."""
    for count, row in enumerate(rows):
        avoid = tokens_to_avoid(row, vocabulary) & (count >= spared)
        yield dataclasses.replace(row, inputs=row.inputs | {"avoid": avoid})
