"""Labels the objects in a folder of photographs with an object detector. Run it again to resume."""

from collections.abc import Sequence

from rolebreak_jax.interop.labelling import ABSENT_BELOW, DETECTOR, PRESENT_ABOVE, label_images
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say

_OPTIONS: dict[str, tuple[type, object, str]] = {
    "output": (str, "instances.json", "The file to write, in COCO's format."),
    "detector": (str, DETECTOR, "An object detector's hub id or folder."),
    "dtype": (str, "float32", "float32, or bfloat16, which is faster where the hardware has it."),
    "present_above": (float, PRESENT_ABOVE, "An object with this score is present."),
    "absent_below": (float, ABSENT_BELOW, "An object below this score is absent."),
}


def define_flags() -> None:
    settings.flag("images", str, None, "The folder of photographs. Its subfolders are read too.")
    for name, definition in _OPTIONS.items():
        settings.flag(name, *definition)


def main(_: Sequence[str]) -> None:
    options = settings.values(_OPTIONS)
    document = label_images(settings.required_flag("images"), **options)
    images, info = document["images"], document["info"]
    present = {(row["image_id"], row["category_id"]) for row in document["annotations"]}
    unsure = sum(len(image["unsure_category_ids"]) for image in images)
    say(f"{options['output']} has {len(images):,} images. {info['description']}")
    say(f"Objects present: {len(present):,}. Unsure, and so left out of training: {unsure:,}.")
    if info["skipped"]:
        say(f"Files skipped: {len(info['skipped']):,}. The file lists them under `info`.")


if __name__ == "__main__":
    runner.run(define_flags, main)
