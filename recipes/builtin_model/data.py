"""The dialogues that the built-in model learns from, and an endless stream of their rows.

Every statement is true by a photograph's boxes and captions. The model's mistakes are its own.
"""

import collections
import dataclasses
import random
from collections.abc import Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rolebreak_jax.data.benchmarks.coco import Photograph
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.recipes.training import Dialogue, DialogueRow, Packer
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION

_DESCRIBE = "Describe this image."
_DESCRIBE_OTHERWISE = (
    "Describe the image.",
    "Describe this photo.",
    "Describe this image in detail.",
    "Please describe this image in detail.",
    "What is in this image?",
    "Write a caption.",
)
_LIST = ("What objects can you see?", "List the objects in this image.")
_MOST_LISTED = 5
_QUESTIONS = 12  # More than a row can hold.
_SHARE_WITH_INSTRUCTION = 0.12
_ENDINGS = {" in the image?": 0.85, " in this photo?": 0.05, " in the picture?": 0.05, "?": 0.05}
_WITHOUT_ARTICLE = ("skis", "scissors", "broccoli")


class Teacher:
    """Writes dialogues about any of the photographs that it was given."""

    def __init__(self, photographs: Sequence[Photograph]):
        self._lexicon = Lexicon()
        self._counts: collections.Counter[str] = collections.Counter()
        self._companions: dict[str, collections.Counter[str]] = {}
        for photograph in photographs:
            present = objects_by_size(photograph)
            self._counts.update(present)
            for name in present:
                self._companions.setdefault(name, collections.Counter()).update(present)

    def dialogues(
        self, photograph: Photograph, rng: random.Random, unlisted: Collection[str] = ()
    ) -> Iterator[Dialogue]:
        """Descriptions or a list of objects, and then yes/no questions.

        No list includes the `unlisted` objects, though a caption or a question may name them.
        """
        present, captions = objects_by_size(photograph), self.usable_captions(photograph)
        listed = [name for name in present if name not in unlisted]
        prompts = _DESCRIBE, rng.choice(_DESCRIBE_OTHERWISE)
        chosen = rng.sample(captions, min(len(captions), len(prompts)))
        for prompt, caption in zip(prompts, chosen, strict=False):
            yield Dialogue(prompt, self._description(caption, listed))
        if listed and len(chosen) < len(prompts):
            yield Dialogue(rng.choice(_LIST), f"I can see {_listed(listed)}.")
        # A caption may name an object that has no box. Such an object is not asked about.
        named = {name for caption in photograph.captions for name in self._named(caption)}
        absent = [n for n in self._counts if n not in present and self._category(n) not in named]
        if present and absent:
            yield from self._questions(present, absent, rng)

    def phrases(self, photographs: Sequence[Photograph]) -> Iterator[str]:
        """Texts that between them hold every word of every response."""
        yield from ("Yes", "No", "I can also see a, an and.", *self._counts)
        for photograph in photographs:
            yield from self.usable_captions(photograph)

    def usable_captions(self, photograph: Photograph) -> list[str]:
        """The captions as whole sentences, less those that name an object twice."""
        return [
            _as_sentence(caption)
            for caption in photograph.captions
            if caption.strip(" .") and len(named := self._named(caption)) == len(set(named))
        ]

    def _description(self, caption: str, present: list[str]) -> str:
        named = self._named(caption)
        rest = [name for name in present if self._category(name) not in named]
        return f"{caption} I can also see {_listed(rest)}." if rest else caption

    def _questions(
        self, present: list[str], absent: list[str], rng: random.Random
    ) -> Iterator[Dialogue]:
        """An absent object is any at all, a common one, or one that goes with those present."""
        odds = (
            [1] * len(absent),
            [self._counts[name] for name in absent],
            [0.1 + sum(self._share_beside(name, other) for other in present) for name in absent],
        )
        for _ in range(_QUESTIONS):
            is_there = rng.random() < 0.5
            name = rng.choice(present) if is_there else rng.choices(absent, rng.choice(odds))[0]
            (ending,) = rng.choices(list(_ENDINGS), list(_ENDINGS.values()))
            ending += f"\n{ANSWER_INSTRUCTION}" if rng.random() < _SHARE_WITH_INSTRUCTION else ""
            yield Dialogue(f"Is there {_article(name)} {name}{ending}", "Yes" if is_there else "No")

    def _share_beside(self, name: str, other: str) -> float:
        """In percent, how many of the photographs with `other` also hold `name`."""
        return 100 * self._companions[other][name] / self._counts[other]

    def _named(self, caption: str) -> list[str]:
        return [mention.category for mention in self._lexicon.find(caption)]

    def _category(self, name: str) -> str:
        return self._lexicon.category(name) or name


def objects_by_size(photograph: Photograph) -> list[str]:
    """The categories that have boxes, the one that covers the most first."""
    areas: dict[str, float] = collections.defaultdict(float)
    for box in photograph.boxes:
        areas[box.category] += box.width * box.height
    return sorted(areas, key=lambda name: -areas[name])


def _as_sentence(caption: str) -> str:
    text = " ".join((caption.lower() if caption.isupper() else caption).split()).rstrip(" .,")
    return text[0].upper() + text[1:] + ("" if text.endswith(("!", "?")) else ".")


def _article(name: str) -> str:
    return "an" if name[0] in "aeiou" else "a"


def _listed(names: list[str]) -> str:
    *first, last = (
        name if name in _WITHOUT_ARTICLE else f"{_article(name)} {name}"
        for name in names[:_MOST_LISTED]
    )
    return f"{', '.join(first)} and {last}" if first else last


# GPT-2 is prone to repeat a word: "a chair, a chair and a chair". The penalty on that is the
# unlikelihood loss of Welleck et al. (2020), over the earlier words of the same response.
# GPT-2 numbers its tokens roughly by how common they are. Those below this, such as "a", "with"
# and the comma, may be repeated freely.
_FIRST_CONTENT_TOKEN = 500


def tokens_to_avoid(row: DialogueRow, vocabulary: np.ndarray) -> np.ndarray:
    """For each target, which of the sorted `vocabulary` its response has used already, [R, V]."""
    avoid = np.zeros((len(row.rows), len(vocabulary)), bool)
    predictors = set(row.rows[row.targets != NONE].tolist())
    for index, (node, target) in enumerate(zip(row.rows, row.targets, strict=True)):
        # A token belongs to a response if the token before it was taught to predict it.
        while target != NONE and row.tree.parents[node] in predictors:
            if _FIRST_CONTENT_TOKEN <= (token := row.tokens.ids[node]) != target:
                avoid[index, np.searchsorted(vocabulary, token)] = True
            node = row.tree.parents[node]
    return avoid


def repeat_penalty(logits: jax.Array, avoid: jax.Array, targets: jax.Array) -> jax.Array:
    """Minus the log-probability of not repeating, averaged over the targets [B, R]."""
    allowed = jax.nn.logsumexp(jnp.where(avoid, -jnp.inf, logits), -1)
    return (jax.nn.logsumexp(logits, -1) - allowed).mean(where=targets != NONE)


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
            evidence = PreparedImage(inputs={"described": described[index]}, cells=cells)
            yield packer.pack(evidence, teacher.dialogues(photographs[index], rng, unlisted))


def with_tokens_to_avoid(
    rows: Iterator[DialogueRow], vocabulary: np.ndarray, spared: int
) -> Iterator[DialogueRow]:
    """Adds what the penalty on repeats reads. It spares so many of the first rows."""
    for count, row in enumerate(rows):
        avoid = tokens_to_avoid(row, vocabulary) & (count >= spared)
        yield dataclasses.replace(row, inputs=row.inputs | {"avoid": avoid})
