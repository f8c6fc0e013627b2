"""The example in WORKSPACE.md runs: a new unit is one class and one line."""

import re
from pathlib import Path

import numpy as np
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax import units
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.experiments.train import train
from rolebreak_jax.extraction import Settings, extract
from tests.detection.test_live import PROMPT, image

GUIDE = (Path(__file__).parents[1] / "WORKSPACE.md").read_text()


def test_a_new_unit_is_extracted_learnt_and_detected(scenes, tmp_path, monkeypatch):
    names = vars(units) | {"re": re}
    exec(re.search(r"```python\n(class \w+\(Unit\).*?)```", GUIDE, re.DOTALL)[1], names)
    unit = names["NumberUnit"]()
    monkeypatch.setattr(units, "UNITS", [*units.UNITS, unit])

    text, spans = "2 dogs and 3 cats.", (units.Span(0, 1), units.Span(11, 12, hallucinated=True))
    examples = tuple(
        Example(id=str(n), image_id=str(n), prompt=PROMPT, origin="", response=text, spans=spans)
        for n in range(1, 21)
    )
    benchmark = Benchmark(
        name="numbers",
        unit=unit,
        examples=examples,
        evidence=lambda name: Image.open(image(scenes, int(name))).convert("RGB"),
    )
    extract(lambda: scenes.model, benchmark, tmp_path, Settings())
    train(tmp_path)

    probe, features = rb.load_probe(tmp_path / "probe"), rb.load_features(tmp_path)
    found = rb.detect(scenes.model, probe, image(scenes, 1), PROMPT, text)
    assert (found.unit, [span.text for span in found.spans]) == ("number", ["2", "3"])
    stored = rb.predict(probe, features.allocations[features.image_ids == "1"])
    np.testing.assert_allclose([span.raw_probability for span in found.spans], stored, atol=1e-3)
    assert (
        rb.detect(scenes.model, probe, image(scenes, 1), PROMPT, "A dog.").unscored == "no_number"
    )
