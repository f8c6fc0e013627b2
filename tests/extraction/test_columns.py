"""What the baselines read, against values worked out from transformers' outputs."""

import datasets
import numpy as np
import pytest
import scipy.stats

import rolebreak_jax as rb
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION
from rolebreak_jax.traces import WIDE_CHANNELS
from tests.extraction.samples import RESPONSE, SPANS, extract, write_inputs


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"), 3)


class Expected:
    """One sequence through transformers. Positions count from the response's start."""

    def __init__(self, port, image, prompt, response):
        trace, reference = rb.trace(port, image, prompt, response), Reference(port.family)
        self.ids, self.start = trace.token_ids, int(np.sum(trace.sources != 3))
        self.image = self.ids == port.family.image_token_id
        self.sources, self.offsets = trace.sources, trace.offsets
        self._values, self._outputs = [], []
        for name, module in reference.network.named_modules():
            if "language_model" in name and name.endswith("v_proj"):
                module.register_forward_hook(lambda _, i, out: self._values.append(out[0].numpy()))
            if "language_model" in name and name.endswith("self_attn.o_proj"):
                module.register_forward_hook(
                    lambda _, i, out: self._outputs.append(i[0][0].numpy())
                )
        outputs = reference.forward(image, prompt, self.ids)
        self.maps = np.stack([a[0].double().numpy() for a in outputs.attentions if a is not None])
        self.hidden = outputs.hidden_states[-1][0].numpy()
        self.logprobs = outputs.logits[0].double().log_softmax(-1).numpy()

    def weights(self, position):
        at = self.start + position
        return self.maps[:, :, at, : at + 1]

    def on_image(self, position):
        return self.maps[:, :, self.start + position][..., self.image]

    def predicting(self, position):
        return self.logprobs[self.start + position - 1]

    def logprob(self, position):
        return self.predicting(position)[self.ids[self.start + position]]

    def allocations(self, position):
        row = self.maps[:, :, self.start + position]
        return np.stack([row[..., self.sources == source].sum(-1) for source in range(4)], -1)

    def channels(self, position):
        at, weights, image = self.start + position, self.weights(position), self.on_image(position)
        layers, heads, keys = weights.shape
        values = np.stack(self._values)[:, at].reshape(layers, 2, -1)
        return {
            "image_entropy": scipy.stats.entropy(image, axis=-1) / np.log(image.shape[-1]),
            "image_peak": image.max(-1) / image.sum(-1),
            "attention_kl": scipy.stats.entropy(weights, np.ones(keys), axis=-1),
            "value_norm": np.linalg.norm(values, axis=-1)[:, [0, 0, 1, 1]],
            "hidden": self.hidden[at],
            "head_outputs": np.stack(self._outputs)[:, at].reshape(layers, heads, -1),
        }

    def columns(self, first, last):
        return {
            "allocations": self.allocations(last),
            "token_ids": self.ids[self.start + last],
            "source_counts": np.bincount(self.sources[: self.start + last + 1]),
            "logprobs": self.logprob(last),
            "entropies": scipy.stats.entropy(np.exp(self.predicting(last))),
            "next_entropies": scipy.stats.entropy(np.exp(self.predicting(last + 1))),
            "span_logprobs": sum(map(self.logprob, range(first, last + 1))),
            "cumulative_logprobs": sum(map(self.logprob, range(last + 1))),
            "first_logprobs": self.logprob(first),
            "first_entropies": scipy.stats.entropy(np.exp(self.predicting(first))),
            "first_top_logprobs": np.sort(self.predicting(first))[:-3:-1],
            "first_logprob_variances": np.var(self.predicting(first)),
        }


def tokens_of(family, ids, start, end):
    """By decoding ever longer beginnings, independently of the stored offsets."""
    ends = [len(family.original_tokenizer.decode(ids[: n + 1])) for n in range(len(ids))]
    return next(n for n, e in enumerate(ends) if e > start), ends.index(end)


@pytest.mark.parametrize("family", ["llava", "qwen3_5"])
def test_every_column_and_channel(model, checkpoint, inputs, tmp_path, family):
    extract(**inputs["custom"], model=checkpoint(family), workdir=tmp_path, channels=WIDE_CHANNELS)
    features, port = rb.load_features(tmp_path), model(family)
    assert features.labels.tolist() == [0, 1, 0] * 3
    assert features.texts[:3].tolist() == ["A dog sits.", "A bus is red", "dog sits"]
    image = open_image(f"{inputs['custom']['images']}/{features.image_ids[3]}")
    expected = Expected(port, image, "Describe.", RESPONSE)
    for row, (start, end, _) in enumerate(SPANS, 3):
        first, last = tokens_of(port.family, expected.ids[expected.start :], start, end)
        assert (features.first_positions[row], features.positions[row]) == (first, last)
        for name, value in expected.columns(first, last).items():
            np.testing.assert_allclose(getattr(features, name)[row], value, atol=2e-4, err_msg=name)
        for name, value in expected.channels(last).items():
            tolerance = 3e-3 if name in WIDE_CHANNELS else 2e-4
            np.testing.assert_allclose(
                features.channel(name)[row], value, atol=tolerance, err_msg=name
            )
        stored, on_image = features.channel("image_attention")[row], expected.on_image(last)
        if family == "qwen3_5":
            # 90 x 64 pixels make 2 x 3 tokens, whose centres lie in these of the 12 x 12 cells.
            cells = [12 * r + c for r in (3, 9) for c in (2, 6, 10)]
            assert not np.delete(stored, cells, -1).any()
            stored = stored[..., cells]
        np.testing.assert_allclose(stored, on_image, atol=5e-4)


@pytest.mark.parametrize("scored_token", ["first", "mean"])
def test_other_scored_tokens(model, checkpoint, inputs, tmp_path, scored_token):
    settings = inputs["custom"] | {"model": checkpoint("llava"), "channels": WIDE_CHANNELS}
    extract(**settings, workdir=tmp_path, scored_token=scored_token)
    features = rb.load_features(tmp_path)
    image = open_image(f"{inputs['custom']['images']}/{features.image_ids[1]}")
    expected = Expected(model("llava"), image, "Describe.", RESPONSE)
    first, last = tokens_of(model("llava").family, expected.ids[expected.start :], *SPANS[1][:2])
    chosen = [first] if scored_token == "first" else range(first, last + 1)
    wanted = np.mean([expected.allocations(position) for position in chosen], 0)
    np.testing.assert_allclose(features.allocations[1], wanted, atol=1e-4)


def test_both_answers_are_forced_and_datasets_opens_the_shards(model, checkpoint, inputs, tmp_path):
    extract(**inputs["pope"], model=checkpoint("llava"), workdir=tmp_path)
    features = rb.load_features(tmp_path)
    assert features.allocations.shape == (3 * 4 * 2, 3, 4, 4)
    rows = features.example_ids == "popular:2"
    assert features.texts[rows].tolist() == ["Yes", "No"]
    assert features.answers[rows].tolist() == features.labels[rows].tolist() == [1, 0]
    image = open_image(f"{inputs['pope']['images']}/{features.image_ids[rows][0]}")
    question = f"Is there a dining table in the image?\n{ANSWER_INSTRUCTION}"
    for text, stored in zip(("Yes", "No"), features.allocations[rows], strict=True):
        expected = Expected(model("llava"), image, question, text).allocations(0)
        np.testing.assert_allclose(stored, expected, atol=1e-4)

    files = str(tmp_path / "features/*.parquet")
    opened = datasets.Dataset.from_parquet(files, cache_dir=str(tmp_path / "cache"))
    assert list(opened["ids"]) == features.ids.tolist()
    np.testing.assert_array_equal(np.float32(opened[5]["allocations"]), features.allocations[5])
