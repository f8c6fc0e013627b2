"""A span far from the probe's training rows says so, in the JSON, the terminal and the page."""

import dataclasses

import pytest
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.experiments.train import train
from rolebreak_jax.report.detection_page import write_detection_page
from rolebreak_jax.report.terminal import show_detection
from tests.experiments.synthetic import make_store

BLANK = Image.new("RGB", (64, 64), "magenta")


@pytest.fixture(scope="module")
def probe(scenes):
    return rb.load_probe(scenes.root / "coco/probe")


@pytest.fixture
def shown(scenes, capsys, tmp_path):
    """What the terminal and the page show of a detection."""

    def show(probe, found):
        show_detection(found)
        reasons = [
            Scorer.for_model(scenes.model, probe).explain(found.trace, span) for span in found.spans
        ]
        write_detection_page(tmp_path / "page.html", found, reasons, BLANK)
        return capsys.readouterr().out, (tmp_path / "page.html").read_text()

    return show


def test_few_held_out_rows_are_unfamiliar(probe):
    assert probe.info.metrics["unfamiliar_rate"] <= 0.02
    assert probe.info.training["habitual_styles"] == []


def test_a_strange_input_is_unfamiliar_and_not_calibrated(scenes, probe, case_images, shown):
    usual = rb.detect(scenes.model, probe, case_images / "b.png", max_new_tokens=80)
    strange = rb.detect(scenes.model, probe, BLANK, "Write a poem.", "Dog dog dog.")
    for found, expected in ((usual, False), (strange, True)):
        spans = found.to_json()["spans"]
        assert {span["unfamiliar"] for span in spans} == {expected}
        assert {span["calibrated"] for span in spans} == {found.calibrated and not expected}
        for text in shown(probe, found):
            assert ("Unfamiliar, and so not calibrated" in text) == expected
            assert "cannot tell" not in text


def test_a_probe_without_the_part_says_that_it_cannot_tell(scenes, probe, shown, monkeypatch):
    monkeypatch.setattr(scenes.model.family, "notice", "A <small> model.")
    older = dataclasses.replace(probe, familiar=None)
    found = rb.detect(scenes.model, older, BLANK, response="A dog.")
    assert [span.unfamiliar for span in found.spans] == [None]
    terminal, page = shown(older, found)
    assert all("cannot tell when an input is unfamiliar" in text for text in (terminal, page))
    assert "A <small> model." in terminal
    assert "A &lt;small&gt; model." in page


def test_too_few_calibration_images_set_no_limit(tmp_path):
    probe = train(make_store(tmp_path, images=30))
    assert (probe.familiar, probe.info.metrics["unfamiliar_rate"]) == (None, None)
    assert any("unfamiliar" in note for note in probe.info.training["notes"])
