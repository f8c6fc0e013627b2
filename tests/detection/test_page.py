import numpy as np
import pytest
from PIL import Image
from scipy.special import expit, softmax

import rolebreak_jax as rb
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.method import Probe, Role
from rolebreak_jax.report.detection_page import top_heads, write_detection_page
from tests.method import reference

MARKUP = '</script><img src=x onerror="document.title=1"> {{ 7*7 }} &amp; <b>'


def make_probe(layers, heads):
    shape = layers, heads, 3
    weights = np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)
    return Probe(role=Role(np.zeros(shape), np.full(shape, 0.5)), weights=weights, bias=-1.5)


def write_page(path, words, evidence, layers=32, heads=32):
    probe, text, spans = make_probe(layers, heads), "", []
    shares = softmax(np.random.default_rng(1).normal(size=(len(words), layers, heads, 4)), -1)
    for index, word in enumerate(words):
        place = {"start": len(text), "end": len(text) + len(word), "text": word}
        score = 0.9 if index == 1 else 0.1
        spans.append(ScoredSpan(**place, probability=score, raw_probability=0, flagged=index == 1))
        text += f"{word} <i>\n"
    detection = Detection(
        prompt=MARKUP,
        text=text,
        unit="mention",
        threshold=0.5,
        calibrated=True,
        spans=spans,
        trace=None,
    )
    write_detection_page(path, detection, [rb.explain(probe, row) for row in shares], evidence)
    return text, reference.balances(shares, 1e-6) / 0.5 * probe.weights


def test_contributions_are_weight_times_residual_and_sum_to_the_logit():
    probe, shares = (
        make_probe(4, 5),
        softmax(np.random.default_rng(1).normal(size=(7, 4, 5, 4)), -1),
    )
    why, expected = (
        rb.explain(probe, shares),
        reference.balances(shares, 1e-6) / 0.5 * probe.weights,
    )
    np.testing.assert_allclose(why.heads, expected, atol=1e-5)
    np.testing.assert_allclose(why.logit, expected.sum((1, 2, 3)) - 1.5, atol=1e-5)
    np.testing.assert_allclose(expit(why.logit), rb.predict(probe, shares), atol=1e-6)


@pytest.mark.parametrize(
    ("balance", "source", "factor", "words"),
    [
        (1, 1, 0.01, "looked at the image far less than"),
        (1, 1, 1.5, "looked at the image a little more than"),
        (0, 3, 3, "looked at the response more than"),
        (2, 2, 0.3, "looked at the question less than"),
    ],
)
def test_the_words_say_what_the_head_did(balance, source, factor, words):
    shares, weights = np.full((2, 3, 4), 0.25), np.zeros((2, 3, 3), np.float32)
    shares[1, 2, source] *= factor
    weights[1, 2, balance] = 1
    why = rb.explain(Probe(role=make_probe(2, 3).role, weights=weights, bias=0.0), shares)
    (reason,) = top_heads(why, "image", raising=bool(why.logit > 0))
    assert reason["words"].startswith(f"Layer 1 head 2 {words}")


def test_a_long_caption_of_a_large_model_makes_a_small_page(tmp_path):
    write_page(
        tmp_path / "page.html", ["dog"] * 30, Image.linear_gradient("L").resize((3000, 2000))
    )
    assert (tmp_path / "page.html").stat().st_size < 250_000


def test_the_page_works_by_keyboard_offline_with_markup_as_text(browser, tmp_path):
    path, page, requests, errors = tmp_path / "page.html", browser.new_page(), [], []
    text, contributions = write_page(path, ["dog", MARKUP, "cat"], MARKUP)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(path.as_uri())
    shown = [page.text_content(part) for part in ("#prompt", "blockquote", "#response")]
    assert shown == [MARKUP, MARKUP, text]
    assert page.locator("img, b, i").count() == 0
    assert page.text_content("#chosen") == f"\u201c{MARKUP}\u201d: 90.0%, flagged"

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    press("Tab", "Tab", "Enter")
    assert "dog" in page.text_content("#chosen")
    press("ArrowRight", "ArrowRight", "ArrowRight")
    assert page.text_content("[aria-pressed=true]") == "cat"
    totals = contributions[2].sum(-1)
    layer, head = divmod(totals.argmin(), 32)
    assert page.text_content("#heads li").startswith(f"Layer {layer} head {head} looked at")
    press("Tab", "Home", "ArrowRight", "ArrowUp")
    layer = max(layer - 1, 0)
    assert page.text_content("#cell") == f"Layer {layer} head 1 adds {totals[layer, 1]:+.2f}"
    assert page.get_attribute(":focus", "title") == page.text_content("#cell")
    assert (requests, errors) == ([path.as_uri()], [])

    write_page(path, [], Image.new("RGB", (40, 30)))
    page.reload()
    assert page.evaluate("document.querySelector('img').naturalWidth") == 40
    assert "names no object" in page.text_content("main")
    assert not errors
