"""What a notebook shows: tokens as text, a detection as marked text, and the map of heads."""

import io

import numpy as np
import pytest
from PIL import Image

import rolebreak_jax as rb
from tests.detection.test_live import PROMPT, image
from tests.detection.test_page import MARKUP


def test_a_trace_gives_its_tokens_as_the_tokenizer_does(scenes):
    written = rb.generate(scenes.model, image(scenes, 1), PROMPT, 12)
    forced = rb.trace(scenes.model, image(scenes, 1), PROMPT, written.text)
    decode = scenes.model.family.original_tokenizer.decode
    for trace in (written, forced):
        expected = [decode([token]).strip() for token in trace.token_ids[trace.sources == 3]]
        assert [token.strip() for token in trace.tokens] == expected
        assert "".join(trace.tokens) == trace.text


def test_a_detection_shows_itself_with_its_text_as_text(scenes, browser):
    probe, text = rb.load_probe(scenes.root / "coco/probe"), f"A dog and a kite. {MARKUP}"
    plain = rb.detect(scenes.model, probe, image(scenes, 1), PROMPT, text)
    low, high = sorted(plain.spans, key=lambda span: span.probability)
    between = (low.probability + high.probability) / 2
    found = rb.detect(
        scenes.model, probe, image(scenes, 1), PROMPT, text, threshold=between, repair="drop"
    )
    (page := browser.new_page()).set_content(found._repr_html_())
    assert page.locator("p:first-child span").all_text_contents() == ["dog", "kite"]
    assert page.locator("span[style*=wavy]").all_text_contents() == [high.text]
    assert page.text_content("sup").startswith(f"{high.probability:.0%}")
    assert page.text_content("p").replace(page.text_content("sup"), "") == text
    assert found.text in page.text_content("div")
    assert page.locator("img, script").count() == 0


def test_the_map_has_a_panel_for_each_source_or_balance():
    rng = np.random.default_rng(0)
    for values in (
        rng.dirichlet(np.ones(4), (6, 5)),
        rng.normal(size=(6, 5, 3)),
        rng.normal(size=(6, 5)),
    ):
        figure = rb.plot_heads(values, "$A$ dog")
        drawn = np.stack([axes.images[0].get_array() for axes in figure.axes if axes.images], -1)
        np.testing.assert_array_equal(drawn, values.reshape(6, 5, -1))
    assert Image.open(io.BytesIO(figure._repr_png_())).format == "PNG"
    with pytest.raises(rb.RoleBreakError, match="Choose one token"):
        rb.plot_heads(np.zeros((7, 6, 5, 4)))
