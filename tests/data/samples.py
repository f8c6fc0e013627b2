"""Small input files for the readers' tests."""

import dataclasses
import io
import json

from PIL import Image

INSTRUCTION = "Answer the question using a single word or phrase."


def coco_name(number):
    return f"COCO_val2014_{number:012d}.jpg"


def pope_rows():
    asked = [(7, "a dog", "yes"), (7, "an apple", "no"), (3, "a dining table", "yes")]
    return [
        {
            "question_id": number,
            "image": coco_name(image),
            "text": f"Is there {thing} in the image?",
            "label": label,
        }
        for number, (image, thing, label) in enumerate(asked, 1)
    ]


def json_lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def write(path, content):
    """Bytes or text as they are, a list as JSON Lines, an object as JSON."""
    if isinstance(content, list):
        content = json_lines(content)
    elif isinstance(content, dict):
        content = json.dumps(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def encoded(image, format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def swatch(red):
    """A PNG that a test can recognise by its red channel."""
    return encoded(Image.new("RGB", (4, 4), (red, 0, 0)))


def red_of(image):
    return image.getpixel((0, 0))[0]


def without_origins(benchmark):
    return [dataclasses.replace(example, origin="") for example in benchmark.examples]
