"""Dropping and resampling flagged mentions, and sampled responses, on the demo's model."""

import dataclasses
import html
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.detection.repair import Resampler, _values, _wary_of_new_objects
from rolebreak_jax.detection.results import ScoredSpan
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.experiments.caption_trial import gap_at_equal_recall
from rolebreak_jax.models.loading.tokenizer import Detokenizer
from tests.detection.test_live import PROMPT, image, response_ids

# At this threshold the demo's probe flags about one mention in five.
OPTIONS = {"max_new_tokens": 80, "threshold": 0.2}


@pytest.fixture(scope="module")
def detect(scenes):
    probe = rb.load_probe(scenes.root / "coco/probe")

    def run(number, *response, **options):
        arguments = scenes.model, probe, image(scenes, number), PROMPT, *response
        return rb.detect(*arguments, **OPTIONS | options)

    return run


@pytest.fixture(scope="module")
def flagged(detect):
    """The plain detections of a few scenes that have a flag, by the scene's number."""
    found = {number: detect(number) for number in range(1, 13)}
    found = {n: plain for n, plain in found.items() if any(span.flagged for span in plain.spans)}
    assert len(found) >= 3
    return dict(list(found.items())[:4])


def test_drop_leaves_only_unflagged_mentions_at_their_new_offsets(detect, flagged):
    for number, plain in flagged.items():
        repaired = detect(number, repair="drop")
        assert (repaired.original, repaired.before.spans) == (plain.text, plain.spans)
        kept = {(span.category, span.probability) for span in plain.spans if not span.flagged}
        assert {(span.category, span.probability) for span in repaired.spans} <= kept
        assert [(m.start, m.end) for m in rb.find_mentions(repaired.text)] == [
            (span.start, span.end) for span in repaired.spans
        ]
        assert detect(number, plain.text, repair="drop").text == repaired.text


def test_drop_keeps_all_that_is_not_flagged(detect):
    text = "I see a dog, a kite and a bus."
    *kept, worst = sorted(detect(1, text).spans, key=lambda span: span.probability)
    threshold = (kept[-1].probability + worst.probability) / 2
    repaired = detect(1, text, threshold=threshold, repair="drop")
    first, second = sorted(kept, key=lambda span: span.start)
    assert repaired.text == f"I see a {first.text} and a {second.text}."
    assert [span.probability for span in repaired.spans] == [first.probability, second.probability]


def test_a_resampled_caption_has_the_scores_that_reading_it_afresh_gives(
    detect, flagged, monkeypatch
):
    # The demo's model is so sure of its words that it would draw the same ones again.
    for name, value in {"_TEMPERATURE": 2.5, "_TOP_P": 0.99, "_VOTES": 1}.items():
        monkeypatch.setattr(f"rolebreak_jax.detection.repair.{name}", value)
    rewritten = survivors = 0
    for number, plain in flagged.items():
        repaired = detect(number, repair="resample")
        assert repaired.original == plain.text != repaired.text
        assert not any(span.flagged for span in repaired.spans)
        survivors += len(repaired.spans)
        afresh = [s for s in detect(number, response_ids(repaired)).spans if not s.flagged]
        for span in repaired.spans:
            same = [other.probability for other in afresh if other.category == span.category]
            assert np.isclose(same, span.probability, atol=1e-3).any()
        rewritten += response_ids(repaired) != response_ids(plain)
    assert rewritten
    assert survivors >= len(flagged)  # Deleting everything would also leave no flag.


def test_a_sentence_is_not_cut_before_the_model_has_read_its_last_token(scenes, monkeypatch):
    # Qwen's tokenizer has one token for a full stop with a line break.
    family, words = scenes.model.family, ["A dog", ".\n", "A cat"]
    offsets = np.array([[0, 5], [5, 7], [7, 12]])

    def decode(ids):
        return "".join(words[: len(ids)]), offsets[: len(ids)]

    monkeypatch.setattr(Detokenizer, "decode", staticmethod(decode))
    monkeypatch.setattr(family.tokenizer, "text", lambda ids: decode(ids)[0])
    decoding = Decoding(scenes.model)
    generation = decoding.submit(make_turn(scenes.model, image(scenes, 1), PROMPT), 9)
    resampler, cut = Resampler(None, generation), None
    while cut is None:
        decoding.step()
        cut = resampler._cut_at_sentence(generation, 0)
    assert cut.generation.text == "A dog.\n"


@pytest.mark.parametrize("repair", ["drop", "resample"])
def test_without_a_flag_a_repair_changes_nothing(detect, repair):
    plain, repaired = detect(1, threshold=1), detect(1, threshold=1, repair=repair)
    assert repaired.text == repaired.original == plain.text
    assert plain.original is None
    assert "original" not in plain.to_json()


def test_a_batch_repairs_as_single_calls_do(detect, flagged, scenes, command, tmp_path):
    lines = [json.dumps({"image": image(scenes, n), "prompt": PROMPT}) for n in flagged]
    (tmp_path / "rows.jsonl").write_text("\n".join(lines))
    flags = f"--model={scenes.folder}", f"--probe={scenes.root}/coco/probe", "--repair=resample"
    flags += tuple(f"--{name}={value}" for name, value in OPTIONS.items())
    status, out, errors = command(
        "detect", *flags, f"--input={tmp_path}/rows.jsonl", "--batch_size=8"
    )
    assert status == 0, errors
    assert f"Changed by the repair: {len(flagged)}." in errors
    rows = [json.loads(line) for line in out.splitlines()]
    assert [row["original"] for row in rows] == [plain.text for plain in flagged.values()]
    assert [row["text"] for row in rows] == [detect(n, repair="resample").text for n in flagged]

    row = next(row for row in rows if row["text"])
    _, out, _ = command("detect", *flags, f"--image={row['image']}", f"--html={tmp_path}/page.html")
    assert out.endswith(f"After repair:\n{row['text']}\n")
    page = (tmp_path / "page.html").read_text()
    for name, text in (("response", row["original"]), ("repaired", row["text"])):
        inner = re.search(f'<p id="{name}".*?>(.*?)</p>', page, re.DOTALL)[1]
        assert html.unescape(re.sub("<.*?>", "", inner, flags=re.DOTALL)) == text


def test_detect_samples_as_generate_does(detect, scenes):
    sampling = {"temperature": 4.0, "top_p": 0.99, "seed": 3}  # The demo's model is very sure.
    written = rb.generate(scenes.model, image(scenes, 1), PROMPT, 80, **sampling)
    assert detect(1, **sampling).text == written.text != detect(1).text


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ((), {"repair": "mend"}, "drop or resample"),
        ((), {"repair": "drop", "retries": 1}, "not both"),
        ((), {"repair": "drop", "unit": "answer"}, "Yes or No"),
        ((), {"top_p": 0.9}, "temperature above 0"),
        (("A dog.",), {"repair": "resample"}, "use drop"),
        (("A dog.",), {"temperature": 1}, "not a given one"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(detect, response, options, message):
    with pytest.raises(rb.RoleBreakError, match=message):
        detect(1, *response, **options)


def test_the_gap_at_equal_recall_worked_out():
    def tallies(wrong, found):
        return np.array([[[0, 1], [wrong, 10], [0, 1], [found, 10], [1, 1]]] * 5)

    # The control falls from a CHAIRi of 40% at a recall of 80%, to 20% at 40%. At 70% it has 35%.
    curve = [tallies(4, 8), tallies(2, 4)]
    gap = gap_at_equal_recall(tallies(1, 7), curve)
    assert [gap["chair_i"], *gap["interval"]] == pytest.approx([-0.25] * 3)
    assert gap_at_equal_recall(tallies(1, 3), curve) == {"chair_i": None, "interval": None}


def test_a_repeated_claim_keeps_its_verdict(detect):
    text = "I see a dog. " + "There is a big kite next to it. " * 14
    for unit in ("mention", "word"):
        kites = [span for span in detect(1, text, unit=unit).spans if span.text == "kite"]
        assert [span.repeated for span in kites] == [False] + [True] * 13
        assert (
            len({span.probability for span in kites}) == 1 < len({s.raw_probability for s in kites})
        )
    big = [span.repeated for span in detect(1, text, unit="word").spans if span.text == "big"]
    assert big == [False, False] + [True] * 12
    assert not any(span.repeated for span in detect(1, text, raw=True).spans)


def test_with_words_an_invention_in_place_of_an_object_gains_nothing():
    def candidate(*words):
        spans = [
            ScoredSpan(
                start=n, end=n + 1, text=t, probability=p, raw_probability=p, flagged=p > 0.3
            )
            for n, (t, p) in enumerate(words)
        ]
        return SimpleNamespace(spans=spans, threshold=0.3, unit="word", truncated=False)

    verdicts = [
        candidate(("booth", 0.1), ("tablecloth", 0.6)),
        candidate(("striped", 0.01), ("awning", 0.01)),
        candidate(),
        candidate(("window", 0.1)),
    ]
    prefixes = [SimpleNamespace(generation=SimpleNamespace(logprobs=[]))] * 4
    assert _values(prefixes, verdicts, 0, 0, {"window"}) == pytest.approx([-np.inf, -0.02, 0, 0.2])


def test_a_rewriting_must_be_surer_of_a_new_object_than_of_an_old_one(detect):
    before, after = (detect(1, text, unit="word") for text in ("A dog.", "A big dog and a kite."))

    def at_threshold(verdict):
        spans = [
            dataclasses.replace(span, probability=0.19, flagged=False) for span in verdict.spans
        ]
        return dataclasses.replace(verdict, spans=spans)

    judged = _wary_of_new_objects(at_threshold(after), at_threshold(before))
    assert [span.text for span in judged.spans if span.flagged] == ["kite"]


def test_resampling_by_words_leaves_no_flagged_word(detect):
    plain = detect(1, unit="word")
    threshold = sorted(span.probability for span in plain.spans)[-2]
    repaired = detect(1, unit="word", threshold=threshold, repair="resample")
    assert repaired.text != plain.text
    assert all(span.probability <= threshold for span in repaired.spans)
    assert all(repaired.text[span.start : span.end] == span.text for span in repaired.spans)
