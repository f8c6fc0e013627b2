"""Live detection and guided decoding, on the demo's model."""

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.traces import token_range

PROMPT = "Describe this image."


@pytest.fixture(scope="module")
def probe(scenes):
    return rb.load_probe(scenes.root / "coco/probe")


def image(scenes, number):
    return f"{scenes.files.images}/scene_{2 * number:012d}.png"


def response_ids(detection):
    return detection.trace.token_ids[detection.trace.sources == 3].tolist()


def assert_live_scores_come_early(model, probe, paths, most_words_late=3, **options):
    """They must also equal the scores that teacher-forcing the same ids gives."""
    early = 0
    for path in paths:
        stream = rb.stream(model, probe, path, PROMPT, max_new_tokens=80, **options)
        live = [(span, stream.text) for span in stream]
        result = stream.result()
        forced = rb.detect(model, probe, path, PROMPT, response_ids(result), **options)
        assert [span for span, _ in live] == result.spans
        assert [(s.start, s.end) for s in result.spans] == [(s.start, s.end) for s in forced.spans]
        np.testing.assert_allclose(
            [s.probability for s in result.spans], [s.probability for s in forced.spans], atol=1e-3
        )
        assert all(len(text[span.end :].split()) <= most_words_late for span, text in live)
        early += sum(len(text) < len(result.text) for _, text in live)
    assert early >= len(paths)


def test_live_mentions(scenes, probe):
    assert_live_scores_come_early(scenes.model, probe, [image(scenes, n) for n in range(1, 5)])


def test_live_words(scenes, probe):
    # One token of the demo's model can hold three words.
    assert_live_scores_come_early(scenes.model, probe, [image(scenes, 1)], 6, unit="word")


def test_live_sentences(scenes, probe, monkeypatch):
    # The demo's captions are one sentence long, so its model is made to write on.
    family = scenes.model.family
    monkeypatch.setitem(vars(family), "stop_ids", frozenset())
    paths = [image(scenes, n) for n in range(1, 3)]
    assert_live_scores_come_early(scenes.model, probe, paths, unit="sentence")


def test_a_question_gets_the_probes_own_instruction(scenes):
    features, probe = (
        rb.load_features(scenes.root / "pope"),
        rb.load_probe(scenes.root / "pope/probe"),
    )
    row = next(i for i, name in enumerate(features.categories) if name[0] not in "aeiou")
    path, question = (
        f"{scenes.files.images}/{features.image_ids[row]}",
        f"Is there a {features.categories[row]} in the image?",
    )
    detection = rb.detect(scenes.model, probe, path, question, str(features.texts[row]))
    np.testing.assert_allclose(detection.trace.allocations[0], features.allocations[row], atol=2e-5)
    assert [span.text for span in detection.spans] == [features.texts[row]]

    assert rb.detect(scenes.model, probe, path, PROMPT, "A dog.").spans == []
    assert len(rb.detect(scenes.model, probe, path, PROMPT, "A dog.", unit="mention").spans) == 1
    with pytest.raises(RoleBreakError, match="takes back object mentions"):
        rb.detect(scenes.model, probe, path, PROMPT, retries=1)


def test_guided_decoding_is_greedy_at_threshold_one_and_bounded_at_zero(scenes, probe):
    for number in range(1, 4):
        arguments = scenes.model, probe, image(scenes, number), PROMPT
        greedy = rb.detect(*arguments, max_new_tokens=80)
        same = rb.detect(*arguments, max_new_tokens=80, retries=2, threshold=1, plausibility=0)
        assert response_ids(same) == response_ids(greedy)

        stream = rb.stream(*arguments, max_new_tokens=80, retries=2, threshold=0, plausibility=0)
        yielded, guided = list(stream), stream.result()
        first = greedy.spans[0]
        assert guided.text[: first.start].strip() == greedy.text[: first.start].strip()
        token = token_range(greedy.trace.offsets, first.start, first.end)[0]
        assert response_ids(guided)[token] != response_ids(greedy)[token]
        assert yielded == guided.spans
        forced = rb.trace(scenes.model, image(scenes, number), PROMPT, response_ids(guided))
        np.testing.assert_allclose(guided.trace.allocations, forced.allocations, atol=5e-5)
