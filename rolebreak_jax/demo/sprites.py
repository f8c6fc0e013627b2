"""Pictures of single things, built from a few shapes on a canvas of 100 x 100 units."""

import functools

from PIL import Image, ImageDraw, ImageOps

PAINTS = {
    "red": "#d93a32",
    "yellow": "#f5c928",
    "green": "#1f9e6b",
    "blue": "#2f62d0",
    "purple": "#9149bd",
    "brown": "#94592c",
    "gray": "#8d929b",
    "black": "#33333b",
    "white": "#f7f5ef",
}

_OWN = ""  # Stands for the colour of the thing being drawn.
_INK, _GLASS, _SKIN, _STEEL, _PINK = "#1b1b22", "#cfeaf7", "#eab98f", "#c9ccd2", "#eba3a3"
_PIXELS_PER_UNIT = 2  # Pillow draws without anti-aliasing, so draw large and shrink.

# A shape is its kind, its colour and its coordinates. A line's first number is its width.
_Shape = tuple[str, str, tuple[int, ...]]


def _wheels(*centres: int) -> list[_Shape]:
    tyres = [("oval", _INK, (x - 10, 79, x + 10, 99)) for x in centres]
    return [*tyres, *(("oval", _STEEL, (x - 4, 85, x + 4, 93)) for x in centres)]


def _legs(colour: str, top: int, width: int, *lefts: int) -> list[_Shape]:
    return [("box", colour, (x, top, x + width, 99)) for x in lefts]


def _eye(x: int, y: int) -> list[_Shape]:
    return [
        ("oval", "white", (x - 3, y - 3, x + 3, y + 3)),
        ("oval", _INK, (x - 1, y - 1, x + 2, y + 2)),
    ]


# fmt: off
_SHAPES: dict[str, list[_Shape]] = {
    "person": [
        *_legs("#36405e", 60, 9, 39, 52),
        ("line", _SKIN, (7, 38, 32, 27, 60)), ("line", _SKIN, (7, 62, 32, 73, 60)),
        ("box", _OWN, (35, 27, 65, 66)), ("oval", "#4a3020", (37, 1, 63, 24)),
        ("oval", _SKIN, (39, 7, 61, 29)),
        ("oval", _INK, (44, 15, 47, 18)), ("oval", _INK, (53, 15, 56, 18)),
    ],
    "bicycle": [
        ("ring", _INK, (1, 61, 39, 99)), ("ring", _INK, (61, 61, 99, 99)),
        ("line", _OWN, (6, 20, 80, 37, 54, 71, 54, 49, 80, 20, 80)),
        ("line", _OWN, (6, 49, 80, 35, 46)), ("line", _OWN, (6, 80, 80, 67, 40)),
        ("line", _INK, (5, 26, 44, 43, 44)), ("line", _INK, (5, 59, 38, 76, 38)),
    ],
    "car": [
        ("polygon", _OWN, (16, 66, 30, 44, 64, 44, 80, 66)), ("box", _OWN, (2, 64, 98, 89)),
        ("polygon", _GLASS, (25, 64, 34, 49, 46, 49, 46, 64)),
        ("polygon", _GLASS, (51, 64, 51, 49, 61, 49, 72, 64)),
        ("oval", "#fff3b0", (89, 68, 97, 75)), *_wheels(24, 76),
    ],
    "bus": [
        ("box", _OWN, (1, 36, 99, 89)),
        *(("box", _GLASS, (x, 44, x + 14, 61)) for x in (7, 25, 43, 61)),
        ("box", _GLASS, (81, 44, 94, 80)), ("line", _INK, (2, 2, 69, 78, 69)), *_wheels(22, 68),
    ],
    "truck": [
        ("box", _OWN, (1, 34, 63, 86)), ("polygon", _OWN, (66, 50, 87, 50, 99, 68, 99, 87, 66, 87)),
        ("polygon", _GLASS, (72, 55, 84, 55, 92, 68, 72, 68)),
        ("line", _INK, (4, 2, 86, 98, 86)), *_wheels(16, 38, 82),
    ],
    "traffic light": [
        ("box", "#5c6068", (46, 56, 54, 99)), ("box", _OWN, (35, 1, 65, 64)),
        ("oval", "#ff4136", (41, 5, 59, 22)), ("oval", "#ffd500", (41, 24, 59, 41)),
        ("oval", "#2ecc40", (41, 43, 59, 60)),
    ],
    "dog": [
        ("line", _OWN, (7, 20, 60, 7, 42)), *_legs(_OWN, 70, 9, 19, 31, 51, 62),
        ("box", _OWN, (16, 54, 73, 80)), ("oval", _OWN, (58, 30, 87, 60)),
        ("box", _OWN, (77, 43, 97, 57)), ("oval", "#4a3020", (56, 32, 69, 58)),
        ("oval", _INK, (92, 41, 99, 48)), ("line", "#d93a32", (4, 62, 59, 74, 63)), *_eye(77, 41),
    ],
    "cat": [
        ("line", _OWN, (7, 34, 94, 16, 88, 11, 72, 17, 58)), ("oval", _OWN, (28, 54, 72, 99)),
        ("polygon", _OWN, (36, 42, 37, 18, 53, 32)), ("polygon", _OWN, (74, 42, 73, 18, 57, 32)),
        ("oval", _OWN, (34, 28, 76, 63)), *_eye(46, 43), *_eye(64, 43),
        ("polygon", _PINK, (51, 49, 59, 49, 55, 54)),
        ("line", _INK, (1, 24, 49, 45, 52, 25, 57)), ("line", _INK, (1, 86, 49, 65, 52, 85, 57)),
    ],
    "horse": [
        ("line", _INK, (7, 15, 44, 6, 54, 5, 76)), *_legs(_OWN, 58, 7, 16, 27, 53, 63),
        ("oval", _OWN, (11, 38, 74, 68)), ("polygon", _OWN, (54, 44, 69, 12, 82, 20, 73, 56)),
        ("polygon", _OWN, (69, 12, 74, 3, 79, 11, 99, 29, 93, 37, 74, 28)),
        ("line", _INK, (6, 68, 12, 53, 40)), *_eye(80, 19),
    ],
    "cow": [
        ("line", _INK, (3, 8, 46, 2, 74)), *_legs(_OWN, 68, 9, 10, 22, 52, 64),
        ("oval", _PINK, (32, 70, 48, 85)), ("box", _OWN, (6, 38, 76, 77)),
        ("oval", "#5b4636", (14, 42, 34, 60)), ("oval", "#e8dfcd", (38, 52, 58, 71)),
        ("line", "#e8dfcd", (4, 68, 20, 73, 31, 91, 31, 96, 20)), ("box", _OWN, (68, 29, 96, 58)),
        ("oval", _PINK, (68, 48, 97, 65)), *_eye(76, 40), *_eye(89, 40),
    ],
    "sheep": [
        *_legs(_INK, 76, 6, 22, 33, 53, 64),
        *(("oval", _OWN, (x, y, x + 28, y + 28)) for x, y in
          ((6, 50), (16, 38), (34, 35), (50, 42), (50, 58), (33, 61), (17, 59), (30, 47))),
        ("oval", _INK, (70, 42, 97, 64)), ("oval", _OWN, (68, 35, 86, 48)), *_eye(86, 51),
    ],
    "bird": [
        ("polygon", _OWN, (2, 54, 30, 64, 28, 78, 6, 76)), ("oval", _OWN, (20, 54, 76, 88)),
        ("polygon", "#f09a28", (84, 49, 99, 56, 84, 62)), ("oval", _OWN, (62, 42, 88, 68)),
        ("polygon", _OWN, (34, 68, 20, 22, 44, 34, 60, 64)), *_eye(78, 52),
    ],
    "kite": [
        ("line", _INK, (2, 52, 68, 40, 82, 26, 84, 12, 98)),
        ("polygon", _OWN, (62, 2, 88, 32, 52, 70, 32, 24)),
        ("line", _INK, (2, 62, 2, 52, 70)), ("line", _INK, (2, 32, 24, 88, 32)),
        ("polygon", _OWN, (34, 74, 46, 90, 34, 90, 46, 74)),
        ("polygon", _OWN, (16, 80, 28, 96, 16, 96, 28, 80)),
    ],
    "airplane": [
        ("polygon", _OWN, (44, 60, 36, 38, 45, 38, 62, 60)),
        ("polygon", _OWN, (6, 66, 1, 38, 11, 38, 27, 62)), ("oval", _OWN, (3, 56, 99, 78)),
        ("polygon", _OWN, (42, 71, 28, 98, 40, 98, 64, 71)),
        *(("oval", _GLASS, (x, 61, x + 6, 67)) for x in (32, 44, 56, 68, 82)),
    ],
    "boat": [
        ("line", "#4a3020", (4, 50, 6, 50, 78)), ("polygon", "#f7f5ef", (54, 8, 90, 70, 54, 70)),
        ("polygon", "#f7f5ef", (46, 22, 46, 70, 18, 70)),
        ("polygon", _OWN, (2, 76, 98, 76, 82, 99, 18, 99)),
    ],
    "umbrella": [
        ("line", "#4a3020", (4, 50, 6, 50, 92, 45, 97, 38, 96, 36, 89)),
        ("dome", _OWN, (4, 12, 96, 88)),
        ("line", _INK, (1, 28, 50, 34, 28, 50, 12, 66, 28, 72, 50)),
    ],
    "bush": [
        ("oval", "#2f6b34", (2, 58, 46, 99)), ("oval", "#2f6b34", (54, 58, 98, 99)),
        ("oval", "#3a7d3d", (22, 38, 78, 99)),
    ],
    "rock": [
        ("polygon", "#857d74", (4, 99, 12, 62, 38, 40, 70, 46, 90, 68, 96, 99)),
        ("polygon", "#9b938a", (38, 40, 70, 46, 58, 72, 26, 68)),
    ],
    "cloud": [
        ("puff", "#ffffff", (2, 62, 46, 99)), ("puff", "#ffffff", (54, 60, 98, 99)),
        ("puff", "#ffffff", (22, 42, 76, 99)),
    ],
}
# fmt: on


@functools.cache
def sprite(name: str, colour: str, size: int, mirrored: bool) -> Image.Image:
    """Draws the thing on an RGBA canvas `size` pixels wide, and crops the canvas to it."""
    image = _large(name, colour).resize((size, size), Image.Resampling.LANCZOS)
    image = image.crop(image.getbbox())
    return ImageOps.mirror(image) if mirrored else image


@functools.cache
def _large(name: str, colour: str) -> Image.Image:
    image = Image.new("RGBA", (100 * _PIXELS_PER_UNIT,) * 2)
    draw = ImageDraw.Draw(image)
    for kind, paint, units in _SHAPES[name]:
        fill = paint or PAINTS[colour]
        xy = [value * _PIXELS_PER_UNIT for value in units]
        match kind:
            case "box":
                draw.rounded_rectangle(xy, radius=7, fill=fill, outline=_INK, width=2)
            case "oval":
                draw.ellipse(xy, fill=fill, outline=_INK, width=2)
            case "puff":
                draw.ellipse(xy, fill=fill)
            case "ring":
                draw.ellipse(xy, outline=fill, width=9)
            case "dome":
                draw.chord(xy, 180, 360, fill=fill, outline=_INK, width=2)
            case "polygon":
                draw.polygon(xy, fill=fill, outline=_INK, width=2)
            case "line":
                draw.line(xy[1:], fill=fill, width=xy[0], joint="curve")
    return image
