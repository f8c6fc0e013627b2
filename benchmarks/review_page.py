"""How quickly the review page of 2,000 photographs is written, opens and responds, in Chromium.

The photographs get the responses of a finished `detect --input`, over and over.
"""

import itertools
import json
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import app, flags
from playwright.sync_api import sync_playwright

from benchmarks.common import report
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.review import review_batch
from rolebreak_jax.text.prompts import CAPTION_PROMPT

IMAGES = flags.DEFINE_string("images", None, "A folder of photographs.", required=True)
SCORED = flags.DEFINE_string("scored", None, "The output of `detect --input`.", required=True)
COUNT = flags.DEFINE_integer("count", 2000, "How many photographs.")


def seconds_of(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main(_: Sequence[str]) -> None:
    lines = [json.loads(line) for line in Path(SCORED.value).read_text().splitlines()]
    rows = itertools.islice(Inputs([IMAGES.value], prompt=CAPTION_PROMPT), COUNT.value)
    results = list(zip(rows, itertools.cycle(lines)))
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder) / "review.html"
        writing = seconds_of(lambda: review_batch(str(path), {"model": "model"}, "", results))
        report(photographs=len(results), writing=writing, megabytes=path.stat().st_size / 1e6)
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        steps: dict[str, Callable[[], object]] = {
            "first photograph": lambda: (
                page.goto(path.as_uri(), wait_until="commit"),
                page.wait_for_selector("img[src]"),
            ),
            "the rest of the file": page.wait_for_load_state,
            "a mark": lambda: page.locator(".unit").first.click(),
            "a filter": lambda: page.select_option("#filter", "flagged"),
            "the next page": lambda: page.click("#next"),
            "a search": lambda: page.fill("#search", "dog"),
        }
        report(**{name: seconds_of(step) for name, step in steps.items()})


if __name__ == "__main__":
    app.run(main)
