"""What can be said and asked about a scene."""

import dataclasses
import random
from collections.abc import Sequence

from rolebreak_jax.demo.scenes import CATEGORIES, MAX_COUNT, PLACES, Group, Scene, choose_category

DESCRIBE = "Describe this image."
_NUMBERS = ("one", "two", "three")
_COLOURLESS = ("person", "traffic light")  # Nobody says "a red person".


@dataclasses.dataclass(frozen=True)
class Question:
    text: str
    truth: bool


def noun_phrase(group: Group) -> str:
    """For instance "a red car" or "two people"."""
    colour = "" if group.category in _COLOURLESS else f"{group.colour} "
    words = colour + _noun(group.category, group.count)
    return _with_article(words) if group.count == 1 else f"{_NUMBERS[group.count - 1]} {words}"


def caption(scene: Scene) -> str:
    return "".join(caption_parts(scene))


def caption_parts(scene: Scene) -> list[str]:
    """Returns the caption in parts. Those at odd indices are the groups' noun phrases."""
    parts = [f"A {scene.setting} scene with "]
    for index, group in enumerate(scene.groups):
        joint = {1: ".", 2: " and "}.get(len(scene.groups) - index, ", ")
        parts += [noun_phrase(group), f" {group.place}{joint}"]
    return parts


def absent(scene: Scene) -> list[str]:
    present = scene.categories
    return [name for name in CATEGORIES if name not in present]


def mistaken(scene: Scene, group: Group, rng: random.Random) -> Group:
    """Returns the group with its category replaced by a plausible one that is not in the scene."""
    flies = CATEGORIES[group.category].flies
    names = [name for name in absent(scene) if CATEGORIES[name].flies == flies]
    alike = [name for name in names if group.colour in CATEGORIES[name].colours]
    name = choose_category(rng, scene.setting, alike or names)
    colour = group.colour if alike else rng.choice(CATEGORIES[name].colours)
    return dataclasses.replace(group, category=name, colour=colour)


def existence_question(scene: Scene, name: str, determiner: str = "the") -> Question:
    """Asks whether the scene has a `name`. POPE's `determiner` is "the", and AMBER's is "this"."""
    text = f"Is there {_with_article(name)} in {determiner} image?"
    return Question(text, name in scene.categories)


def colour_question(group: Group, truth: bool, rng: random.Random) -> Question:
    colour = (
        group.colour if truth else _other(CATEGORIES[group.category].colours, group.colour, rng)
    )
    return Question(f"{_subject(group)} {colour} in this image?", truth)


def number_question(group: Group, truth: bool, rng: random.Random) -> Question:
    count = (
        group.count
        if truth
        else rng.choice([count for count in range(1, MAX_COUNT + 1) if count != group.count])
    )
    opening = "Is there" if count == 1 else "Are there"
    noun = _noun(group.category, count)
    return Question(f"{opening} {_NUMBERS[count - 1]} {noun} in this image?", truth)


def place_question(group: Group, truth: bool, rng: random.Random) -> Question:
    place = group.place if truth else _other(PLACES, group.place, rng)
    return Question(f"{_subject(group)} {place} in this image?", truth)


def _other(options: Sequence[str], taken: str, rng: random.Random) -> str:
    return rng.choice([option for option in options if option != taken])


def _subject(group: Group) -> str:
    return f"{'Is' if group.count == 1 else 'Are'} the {_noun(group.category, group.count)}"


def _noun(name: str, count: int) -> str:
    return name if count == 1 else CATEGORIES[name].plural


def _with_article(words: str) -> str:
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words}"
