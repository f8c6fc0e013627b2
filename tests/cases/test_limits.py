"""Past a limit an input is refused, and a wrong kind of input gets the way on."""

import os
import threading

import numpy as np
import pytest
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.images import open_image, verify_image
from rolebreak_jax.data.formats.records import read_records
from rolebreak_jax.detection import normaliser
from rolebreak_jax.models.model import Model
from rolebreak_jax.text import dropping
from tests.data.samples import encoded, write


def test_a_thin_image_is_refused_before_it_is_resized(cases, checkpoint, monkeypatch):
    with pytest.raises(rb.RoleBreakError, match="1,000 times the other"):
        verify_image(cases / "61-thin.png")
    padding = Model(checkpoint("llava"), "float32", {"preprocessing": "pad"}).family
    with pytest.raises(rb.RoleBreakError, match="400,000,000 once it is resized or padded"):
        padding.prepare(Image.new("RGB", (20, 20_000)))
    monkeypatch.setattr("rolebreak_jax.models.families.family.MAX_PIXELS", 10_000)
    with pytest.raises(rb.RoleBreakError, match="once it is resized"):
        Model(checkpoint("llava"), "float32", {}).family.prepare(Image.new("RGB", (1, 900)))


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_few_bits_in_sixteen_are_not_black(bits):
    levels = np.arange(195).reshape(13, 15)
    deep = Image.fromarray(np.rint(levels * (2**bits - 1) / 255).astype(np.uint16))
    np.testing.assert_array_equal(np.asarray(open_image(encoded(deep)))[..., 0], levels)


def test_an_endless_pipe_meets_the_limit_of_size(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1 << 20)
    os.mkfifo(pipe := tmp_path / "pipe")

    def pour():
        with pytest.raises(BrokenPipeError), pipe.open("wb", buffering=0) as stream:
            while True:
                stream.write(b"a.png\n" * 1000)

    (thread := threading.Thread(target=pour, daemon=True)).start()
    with pytest.raises(rb.RoleBreakError, match="over the limit of 1,048,576 bytes"):
        read_records(pipe)
    thread.join()


def test_columns_have_a_limit_but_empty_ones_do_not_count(cases, tmp_path):
    (row,) = read_records(cases / "66-wide-range.xlsx")
    assert row.fields == {"image": "a.png", "question": "Is there a dog?", "label": "yes"}
    assert len(read_records(write(tmp_path / "a.csv", "image,text\na.png,Hi" + "," * 16_000))) == 1
    for line in ("a.png" + ",x" * 3000, "," * 2_000_000):
        with pytest.raises(rb.RoleBreakError, match=r"line 2.*limit of 2,000 columns"):
            read_records(write(tmp_path / "a.csv", f"image,text\n{line}"))


def test_a_text_that_cannot_fit_is_refused_before_it_is_normalised(
    scenes, case_images, monkeypatch
):
    inputs = scenes.model, rb.load_probe(scenes.root / "coco/probe"), case_images / "a.png"
    monkeypatch.setattr(normaliser.responses, "in_plain_style", None)
    for text in ({"response": "A dog sits. " * 50_000}, {"prompt": "*" * 500_000}):
        with pytest.raises(rb.RoleBreakError, match="far beyond the model's context"):
            rb.detect(*inputs, **text)
    with pytest.raises(rb.RoleBreakError, match="limit is 1,000,000"):
        rb.detect(*inputs, response="_" * 1_000_001)


def test_dropping_reads_only_the_sentences_around_each_flag(monkeypatch):
    text, read, removal = "A dog sits. A cat sleeps. " * 300, [], dropping.removal
    monkeypatch.setattr(dropping, "removal", lambda *a: (read.append(len(a[0])), removal(*a))[1])
    nouns = [(mention.start, mention.end) for mention in rb.find_mentions(text)]
    assert dropping.drop(text, nouns[::2], nouns).text == "A cat sleeps. " * 300
    assert max(read) < 200


def test_an_array_is_an_image_and_other_objects_get_the_way_on(scenes, case_images):
    model, picture = scenes.model, open_image(case_images / "a.png")
    expected = rb.trace(model, picture, "Hi.", "A dog.").allocations
    for pixels in (np.asarray(picture), np.asarray(picture) / 255):
        np.testing.assert_array_equal(
            rb.trace(model, pixels, "Hi.", "A dog.").allocations, expected
        )
    for call, message in (
        (lambda: rb.generate(model, [picture], "Hi."), "not a list"),
        (lambda: rb.generate(model, np.zeros((3, 8, 8), np.uint8), "Hi."), r"\[3, 8, 8\] of uint8"),
        (lambda: rb.generate(model, picture, ["Hi."]), "prompt should be one text"),
        (lambda: rb.detect(object(), image=picture), r"rb\.load_model"),
        (lambda: rb.trace(object(), picture, "Hi.", "A dog."), r"rb\.load_model"),
        (lambda: rb.detect(model, picture), r"rb\.load_probe"),
    ):
        with pytest.raises(rb.RoleBreakError, match=message):
            call()


def test_an_mlx_adapter_and_an_unknown_channel_are_named_for_what_they_are(cases, scenes):
    with pytest.raises(rb.RoleBreakError, match="MLX's format"):
        rb.load_model(cases / "57-mlx-adapter", base_model=scenes.folder)
    with pytest.raises(rb.RoleBreakError, match="no such channel"):
        rb.load_features(scenes.root / "coco").channel("query_norm")
