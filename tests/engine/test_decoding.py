import numpy as np
import pytest
from scipy import stats

import rolebreak_jax as rb
from rolebreak_jax.engine import batching, programs, rows, turns
from rolebreak_jax.engine.decoding import Decoding, decode
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.engine.tracing import make_request
from rolebreak_jax.models.devices import Devices
from rolebreak_jax.models.reference import Reference
from tests.models.checkpoints import picture


def evidence(port, count):
    return [f"{n} dogs." if port.family.reads_text else picture(n) for n in range(count)]


def ranks_in_transformers(port, image, trace):
    """Checks a trace against transformers, and returns the rank that it gives each token."""
    ids = trace.token_ids[trace.sources == 3]
    allocations, logprobs = Reference(port.family).read(
        image, "Describe.", trace.token_ids, trace.sources
    )
    own = logprobs[range(len(ids)), ids]
    np.testing.assert_allclose(trace.allocations, allocations, atol=1e-4)
    np.testing.assert_allclose(trace.logprobs, own, atol=1e-3)
    return (logprobs > own[:, None] + 1e-4).sum(-1).tolist()


@pytest.mark.parametrize("family", ["llava", "qwen3_5", "qwen3"])
def test_a_branch_is_as_if_the_refused_tokens_had_never_been(model, family):
    port = model(family)
    images = evidence(port, 2)
    requests = [make_request(port, image, "Describe.") for image in images]
    decoding = Decoding(port, requests, 8, branches=1)
    for _ in range(6):
        first, second = decoding.advance()

    def rewind(draft, position):
        decoding.stop(draft)
        return decoding.branch(draft, position, [GREEDY], [draft.ids[position]])[0]

    second = rewind(second, 2)
    list(decoding)
    second = rewind(second, 2)  # Again at the same place, and after the response has ended.
    decoding.advance()
    first = rewind(first, 0)
    list(decoding)
    assert ranks_in_transformers(port, images[0], decoding.trace(first)) == [1] + [0] * 7
    assert ranks_in_transformers(port, images[1], decoding.trace(second)) == [0, 0, 2] + [0] * 5


@pytest.mark.parametrize(("family", "steps_a_call"), [("llava", 1), ("llava", 3), ("qwen3_5", 3)])
def test_refilled_rows_equal_transformers(model, monkeypatch, family, steps_a_call):
    """Nine responses share four rows. The cache grows and shrinks, and the batch is halved."""
    port, lengths = model(family), [3, 9, 2, 5, 7, 4, 6, 80, 12]
    monkeypatch.setattr(rows, "steps_a_call", lambda _: steps_a_call)
    monkeypatch.setattr(rows, "_FIRST_ROOM", 4)
    monkeypatch.setattr(batching, "padding_is_costly", lambda _: True)
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    images = evidence(port, 9)
    decoding = Decoding(port, [make_request(port, i, "Describe.") for i in images], 80, (), 4)
    drafts, shapes = {}, set()
    while not decoding.finished:
        for draft in decoding.advance():
            drafts[draft.index] = draft
            if len(draft.steps) > lengths[draft.index]:
                decoding.stop(draft)
        shapes.add(decoding.rows.cache.sources.shape[1:])
    assert {size for size, _ in shapes} == {4, 2}
    assert len({capacity for _, capacity in shapes}) > 1
    for index, image in enumerate(images):
        ranks = ranks_in_transformers(port, image, decoding.trace(drafts[index]))
        assert not any(ranks)
        assert lengths[index] <= len(ranks) < lengths[index] + steps_a_call


def test_a_small_models_cache_grows_once_and_its_last_response_runs_in_few_rows(model, monkeypatch):
    port = model("qwen3")
    monkeypatch.setattr(rows, "_FIRST_ROOM", 4)
    monkeypatch.setattr(rows, "_LONG_ROOM", 140)
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    passages = evidence(port, 16)
    decoding = Decoding(port, [make_request(port, p, "Describe.") for p in passages], 140)
    shapes = []
    while not decoding.finished:
        for draft in decoding.advance():
            if draft.index == 5:
                last = draft
            elif len(draft.steps) > 70:
                decoding.stop(draft)
        shapes.append(decoding.rows.cache.sources.shape[1:])
    assert list(dict.fromkeys(shapes)) == [(16, 64), (16, 192), (2, 192)]
    assert ranks_in_transformers(port, passages[5], decoding.trace(last)) == [0] * 140


def test_a_free_row_is_refilled_at_once(model, monkeypatch):
    port = model("llava")
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    decoding = Decoding(port, [make_request(port, picture(0), "Describe.")] * 5, 16, (), 2)
    while not decoding.finished:
        for draft in decoding.advance():
            if draft.index and len(draft.steps) == 4:
                decoding.stop(draft)
    # One response takes 17 steps, and the four others take 4 each beside it.
    assert (decoding.rows.useful_steps, decoding.rows.steps) == (33, 34)


def test_the_system_text_is_run_once(checkpoint, monkeypatch):
    port, lengths, run = rb.load_model(checkpoint("llava")), [], Devices.run

    def spy(devices, function, network, state, batch, **static):
        if function is programs.prefill:
            lengths.append(int((batch.sources == 0).sum()))
        return run(devices, function, network, state, batch, **static)

    monkeypatch.setattr(Devices, "run", spy)
    images = evidence(port, 8)
    requests = [make_request(port, image, "Describe.") for image in images]
    answers = [turns.answer(port.family, turn, "A dog.") for _, turn in requests]
    packs = [pack(port.family, r[0], [turn])[0] for r, turn in zip(requests, answers, strict=True)]
    traces = dict(force(port, packs, batch_size=4))
    assert lengths == [(requests[0][1].prompt.sources == 0).sum(), 0, 0]
    ranks_in_transformers(port, images[5], traces[answers[5]])


def test_a_sampled_response_is_the_same_in_any_batch(model):
    port = model("llava")
    images, sampling = evidence(port, 3), Sampling(1.5, 0.9, seed=1)
    requests = [make_request(port, image, "Describe.") for image in images]
    together = dict(decode(port, requests, 8, batch_size=2, sampling=sampling))[requests[2][1]]
    alone, other = (
        rb.generate(port, images[2], "Describe.", 8, temperature=1.5, top_p=0.9, seed=seed)
        for seed in (1, 2)
    )
    assert together.text == alone.text != other.text
    assert any(ranks_in_transformers(port, images[2], alone))


@pytest.mark.parametrize(("temperature", "top_p"), [(1.0, 1.0), (0.6, 0.8), (2.0, 0.5), (0, 0.5)])
def test_tokens_are_drawn_as_transformers_would_draw_them(temperature, top_p):
    import jax
    import torch
    from transformers import TemperatureLogitsWarper, TopPLogitsWarper

    from rolebreak_jax.engine.sampling import draw

    logits = np.random.default_rng(0).standard_normal(30).astype(np.float32)
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = jax.vmap(draw, (None, 0, None, None))(logits, keys, temperature, top_p)
    counts = np.bincount(drawn, minlength=30)
    scores = TemperatureLogitsWarper(temperature or 1e-4)(None, torch.tensor(logits)[None])
    expected = TopPLogitsWarper(top_p)(None, scores)[0].double().softmax(0).numpy() * len(keys)
    kept = expected > 0
    np.testing.assert_array_equal(counts > 0, kept)
    assert kept.sum() == 1 or stats.chisquare(counts[kept], expected[kept]).pvalue > 0.001


@pytest.mark.parametrize("settings", [(-1.0, 1.0), (float("nan"), 1.0), (1.0, 0.0), (1.0, 1.5)])
def test_impossible_sampling_is_refused(settings):
    with pytest.raises(rb.RoleBreakError, match="must be"):
        Sampling(*settings)
