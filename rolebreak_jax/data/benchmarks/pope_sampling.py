"""Builds POPE's three subsets of yes/no questions from any COCO-format instances file.

The rules are those of Li et al., 2023, "Evaluating Object Hallucination in Large Vision-Language
Models". An image is asked about three categories that it shows and three that it does not. The
subsets share the present categories, and differ in how they choose the absent ones.
"""

import collections
import itertools
from collections.abc import Iterable, Sequence

from absl import logging

from rolebreak_jax.data.benchmarks.coco import shuffled
from rolebreak_jax.data.benchmarks.coco_files import read_annotations
from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.benchmarks.questions import qualified
from rolebreak_jax.data.formats.evidence import image_name
from rolebreak_jax.data.prompts import question_prompt
from rolebreak_jax.errors import RoleBreakError, some_of

SUBSETS = ("random", "popular", "adversarial")
_PAIRS = 3  # An image has this many questions with each answer, in each subset.
_TOO_FEW = f"images without {_PAIRS} present and {_PAIRS} absent categories"


class _Frequencies:
    """How many images show each category, and how many show each pair of categories."""

    def __init__(self, images: Iterable[set[str]]) -> None:
        self.alone: collections.Counter[str] = collections.Counter()
        self.together: collections.Counter[tuple[str, ...]] = collections.Counter()
        for present in images:
            self.alone.update(present)
            self.together.update(itertools.permutations(present, 2))

    def hardest(self, subset: str, partner: str, absent: Sequence[str]) -> str:
        """The absent category that `subset` asks about after the present category `partner`.

        `absent` is in a random order, and a tie goes to the first in it.
        """
        if subset == "popular":
            return max(absent, key=lambda name: self.alone[name])
        if subset == "adversarial":
            return max(absent, key=lambda name: self.together[partner, name])
        return absent[0]


def sample_pope(
    paths: Sequence[str], instruction: str, *, num_images: int, seed: int, fewest: int = _PAIRS
) -> tuple[list[Example], LeftOut, dict[str, object]]:
    """Samples images, and asks each of them six questions in each of POPE's subsets.

    Frequencies are counted over all the images in the files, so an image's questions do not
    depend on the size of the sample. A category that no image shows is never asked about,
    because it may simply not have been labelled. Nor is an image asked about a category that its
    labeller was unsure of.

    Args:
      paths: Instances files. Captions files among them are validated, but change nothing. A list
        of images among them replaces the sample.
      instruction: Follows each question on a new line, unless it is empty.
      num_images: The size of the sample. If fewer images qualify, all of them are used.
      seed: The seed of every random choice.
      fewest: An image must show this many categories. With under three, it gets fewer questions.

    Returns:
      The questions, one subset after another; the images that could not be asked about; and the
      settings that say where the answers came from.
    """
    found = read_annotations(paths)
    shown = {id: {name.lower() for name in found.objects.get(id, ())} for id in found.images}
    frequencies = _Frequencies(shown.values())
    categories = set(frequencies.alone)
    candidates = found.listed or shuffled(found.images, seed)
    fits = {
        id: len(shown[id]) >= fewest and len(found.ruled_out(id, categories)) >= _PAIRS
        for id in candidates
    }
    sample = [id for id in candidates if fits[id]][: None if found.listed else num_images]
    if not sample:
        raise RoleBreakError(
            f"POPE asks about images that show at least {fewest} categories and lack at least "
            f"{_PAIRS}, and there is no such image in {some_of(paths)}. The annotations use "
            f"{len(categories)} categories in all."
        )
    if not found.listed and len(sample) < num_images:
        logging.info("Only %d images qualify for POPE, so all of them are used.", len(sample))

    examples = []
    for subset, id in itertools.product(SUBSETS, sample):
        absent = shuffled(found.ruled_out(id, categories), f"{seed}:{id}")
        for present in shuffled(shown[id], f"{seed}:{id}")[:_PAIRS]:
            absent.remove(missing := frequencies.hardest(subset, present, absent))
            examples += [
                Example(
                    # The id names the question, so it means the same in every sample.
                    id=qualified(subset, id, category),
                    image_id=image_name(found.images[id]),
                    prompt=question_prompt(existence_question(category), instruction),
                    origin=found.images[id].origin,
                    subset=subset,
                    category=category,
                    truth=truth,
                )
                for category, truth in ((present, True), (missing, False))
            ]
    unfit = [id for id in found.listed if not fits[id]]
    return examples, [(image_name(found.images[id]), _TOO_FEW) for id in unfit], found.settings()


def existence_question(category: str) -> str:
    """POPE's wording. The first letter alone chooses the article, so it does ask for "a skis"."""
    return f"Is there {'an' if category[0] in 'aeiou' else 'a'} {category} in the image?"
