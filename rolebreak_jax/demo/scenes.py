"""Generates random outdoor scenes from a seed, and draws them."""

import dataclasses
import functools
import random
from collections.abc import Iterator, Sequence

from PIL import Image, ImageDraw

from rolebreak_jax.demo.sprites import sprite

SIZE = 192
MAX_COUNT = 3
# At least this share of each object's pixels is visible, so that no label names a hidden object.
MIN_VISIBLE = 0.25
PLACES = ("on the left", "in the middle", "on the right", "in the sky")

_BRIGHT = ("red", "yellow", "green", "blue", "purple")
_FUR = ("brown", "gray", "black", "white")
_HORIZON = 66


@dataclasses.dataclass(frozen=True)
class Category:
    coco_id: int
    supercategory: str
    plural: str
    colours: tuple[str, ...]
    size: int  # The width in pixels of the sprite's canvas, when it stands in the foreground.
    flies: bool = False


CATEGORIES = {
    "person": Category(1, "person", "people", _BRIGHT, 60),
    "bicycle": Category(2, "vehicle", "bicycles", _BRIGHT, 56),
    "car": Category(3, "vehicle", "cars", _BRIGHT, 60),
    "airplane": Category(5, "vehicle", "airplanes", ("red", "blue", "gray", "white"), 56, True),
    "bus": Category(6, "vehicle", "buses", _BRIGHT, 64),
    "truck": Category(8, "vehicle", "trucks", _BRIGHT, 64),
    "boat": Category(9, "vehicle", "boats", _BRIGHT, 60),
    "traffic light": Category(10, "outdoor", "traffic lights", ("black", "gray"), 60),
    "bird": Category(16, "animal", "birds", ("red", "yellow", "blue", "black"), 44, True),
    "cat": Category(17, "animal", "cats", _FUR, 48),
    "dog": Category(18, "animal", "dogs", _FUR, 52),
    "horse": Category(19, "animal", "horses", _FUR, 60),
    "sheep": Category(20, "animal", "sheep", ("gray", "black", "white"), 52),
    "cow": Category(21, "animal", "cows", ("brown", "black", "white"), 60),
    "umbrella": Category(28, "accessory", "umbrellas", _BRIGHT, 56),
    "kite": Category(38, "sports", "kites", _BRIGHT, 48, True),
}


@dataclasses.dataclass(frozen=True)
class Setting:
    far: str  # The colours of the band at the horizon, and of the ground.
    ground: str
    # The categories that are likelier in this setting. They therefore tend to appear together, as
    # objects do in photographs.
    usual: tuple[str, ...]


SETTINGS = {
    "street": Setting(
        "#c9c4ba", "#a3a6ad", ("car", "bus", "truck", "traffic light", "person", "airplane")
    ),
    "park": Setting("#6cb563", "#9bd47f", ("person", "dog", "cat", "bicycle", "kite", "bird")),
    "farm": Setting("#e3c765", "#c2cf78", ("cow", "horse", "sheep", "dog", "truck", "bird")),
    "beach": Setting("#4aa8d8", "#f0dfb0", ("boat", "umbrella", "person", "dog", "kite")),
}
_USUAL_ODDS = 6


@dataclasses.dataclass(frozen=True)
class Group:
    """Every object of one category in a scene. They share a colour and a place."""

    category: str
    colour: str
    count: int
    place: str


@dataclasses.dataclass(frozen=True)
class Figure:
    """One object, or one piece of scenery, with its top left corner."""

    name: str
    colour: str
    size: int
    mirrored: bool
    x: int
    y: int

    @property
    def image(self) -> Image.Image:
        return sprite(self.name, self.colour, self.size, self.mirrored)


@dataclasses.dataclass(frozen=True)
class Scene:
    setting: str
    groups: tuple[Group, ...]  # In the order of PLACES.
    figures: tuple[Figure, ...]  # From back to front.

    @property
    def categories(self) -> list[str]:
        return [group.category for group in self.groups]


def scenes(stream: str) -> Iterator[Scene]:
    """Yields scenes endlessly. `stream` is the seed, so different names give unrelated scenes."""
    rng = random.Random(stream)
    while True:
        setting = rng.choice(list(SETTINGS))
        groups = _choose_groups(rng, setting)
        scene = Scene(setting, groups, _arrange(rng, groups))
        while not _all_visible(scene):
            scene = Scene(setting, groups, _arrange(rng, groups))
        yield scene


def draw(scene: Scene) -> Image.Image:
    image = _backdrop(scene.setting).copy()
    for figure in scene.figures:
        image.paste(figure.image, (figure.x, figure.y), figure.image)
    return image


def owners(scene: Scene) -> Image.Image:
    """For each pixel, 1 + the index of the figure that is seen there, or 0 for the backdrop."""
    image = Image.new("L", (SIZE, SIZE))
    for number, figure in enumerate(scene.figures, 1):
        mask, _ = _silhouette(figure.name, figure.colour, figure.size, figure.mirrored)
        image.paste(number, (figure.x, figure.y), mask)
    return image


def choose_category(rng: random.Random, setting: str, names: Sequence[str]) -> str:
    """One of `names`, more likely one that is usual in the setting."""
    odds = [_USUAL_ODDS if name in SETTINGS[setting].usual else 1 for name in names]
    return rng.choices(names, odds)[0]


def _choose_groups(rng: random.Random, setting: str) -> tuple[Group, ...]:
    filled = rng.sample(PLACES, rng.choice((2, 3, 3, 4, 4)))
    groups: dict[str, Group] = {}
    for place in sorted(filled, key=PLACES.index):
        names = [
            name
            for name, category in CATEGORIES.items()
            if category.flies == (place == PLACES[-1]) and name not in groups
        ]
        name = choose_category(rng, setting, names)
        (count,) = rng.choices(range(1, MAX_COUNT + 1), (7, 2, 1))
        groups[name] = Group(name, rng.choice(CATEGORIES[name].colours), count, place)
    return tuple(groups.values())


def _arrange(rng: random.Random, groups: tuple[Group, ...]) -> tuple[Figure, ...]:
    figures = []
    by_place = {group.place: group for group in groups}
    for column, place in enumerate(PLACES):
        in_sky = place == PLACES[-1]
        # Each spot is the middle of a figure's lower edge.
        if in_sky:
            spots = [(x + rng.randint(-10, 10), rng.randint(44, 58)) for x in (36, 96, 156)]
        else:
            x = 34 + 62 * column
            spots = [(x + rng.randint(-8, 8), y + rng.randint(-6, 6)) for y in (116, 150, 182)]
        rng.shuffle(spots)
        if group := by_place.get(place):
            size = CATEGORIES[group.category].size
            for spot in spots[: group.count]:
                nearness = rng.choice((0.8, 0.9, 1.0)) if in_sky else 0.5 + spot[1] / 360
                figures.append(_figure(rng, group.category, group.colour, size * nearness, spot))
        # Scenery is added whether or not the place has objects, so it is no clue that one is there.
        if rng.random() < 0.5:
            name = "cloud" if in_sky else rng.choice(("bush", "rock"))
            x, y = spots[0]
            spot = (x + rng.randint(-20, 20), y + rng.randint(2, 8))
            figures.append(_figure(rng, name, "", rng.randint(40, 56), spot))
    return tuple(sorted(figures, key=lambda figure: figure.y + figure.image.height))


def _figure(
    rng: random.Random, name: str, colour: str, size: float, spot: tuple[int, int]
) -> Figure:
    # Few distinct sizes keep the cache of sprites small.
    look = (name, colour, 4 * round(size / 4), rng.random() < 0.5)
    width, height = sprite(*look).size
    x = min(max(spot[0] - width // 2, 0), SIZE - width)
    y = min(max(spot[1] - height, 0), SIZE - height)
    return Figure(*look, x, y)


def _all_visible(scene: Scene) -> bool:
    seen = owners(scene).histogram()
    return all(
        seen[number] >= MIN_VISIBLE * _silhouette(f.name, f.colour, f.size, f.mirrored)[1]
        for number, f in enumerate(scene.figures, 1)
        if f.name in CATEGORIES
    )


@functools.cache
def _silhouette(name: str, colour: str, size: int, mirrored: bool) -> tuple[Image.Image, int]:
    """A sprite's one-bit mask, and its area in pixels."""
    alpha = sprite(name, colour, size, mirrored).getchannel("A")
    return alpha.convert("1", dither=Image.Dither.NONE), sum(alpha.histogram()[128:])


@functools.cache
def _backdrop(setting: str) -> Image.Image:
    image = Image.new("RGB", (SIZE, SIZE), SETTINGS[setting].ground)
    canvas = ImageDraw.Draw(image)
    for y in range(_HORIZON):
        canvas.line((0, y, SIZE, y), fill=(140 + y, 196 + y // 2, 244))
    canvas.rectangle((0, _HORIZON, SIZE, _HORIZON + 26), fill=SETTINGS[setting].far)
    if setting == "street":
        for x in range(6, SIZE, 40):
            canvas.rectangle((x, 138, x + 20, 140), fill="#e9e9e4")
    return image
