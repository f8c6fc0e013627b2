import numpy as np
import pytest
from scipy import stats

import rolebreak_jax as rb
from rolebreak_jax.engine import batching, continuous_batch, programs, turns
from rolebreak_jax.engine.decoding import Decoding, decode
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.parallel import Devices
from tests.models.checkpoints import picture


def evidence(port, count):
    return [f"{n} dogs." if port.family.reads_text else picture(n) for n in range(count)]


def start(port, images, max_new_tokens, batch_size=None, **options):
    """Queues a description of each image. A generation's owner is its image's index."""
    decoding = Decoding(port, batch_size=batch_size)
    for index, image in enumerate(images):
        turn = make_turn(port, image, "Describe.")
        decoding.submit(turn, max_new_tokens, owner=index, **options)
    return decoding


def finish(decoding):
    while not decoding.idle:
        decoding.step()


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
    decoding = start(port, images, 8, max_branches=1)
    for _ in range(6):
        first, second = decoding.step()

    def rewind(generation, position):
        generation.stop()
        return decoding.branch(generation, position, [GREEDY], [generation.ids[position]])[0]

    second = rewind(second, 2)
    finish(decoding)
    second = rewind(second, 2)  # Again at the same place, and after the response has ended.
    decoding.step()
    first = rewind(first, 0)
    finish(decoding)
    assert ranks_in_transformers(port, images[0], first.trace()) == [1] + [0] * 7
    assert ranks_in_transformers(port, images[1], second.trace()) == [0, 0, 2] + [0] * 5


@pytest.mark.parametrize(("family", "steps_a_call"), [("llava", 1), ("llava", 3), ("qwen3_5", 3)])
def test_refilled_rows_equal_transformers(model, monkeypatch, family, steps_a_call):
    """Nine responses share four rows. The cache grows and shrinks, and the batch is halved."""
    port, lengths = model(family), [3, 9, 2, 5, 7, 4, 6, 80, 12]
    monkeypatch.setattr(continuous_batch, "steps_a_call", lambda _: steps_a_call)
    monkeypatch.setattr(continuous_batch, "_FIRST_SLOTS", 4)
    monkeypatch.setattr(batching, "padding_is_costly", lambda _: True)
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    images = evidence(port, 9)
    decoding = start(port, images, 80, batch_size=4)
    generations, shapes = {}, set()
    while not decoding.idle:
        for generation in decoding.step():
            generations[generation.owner] = generation
            if len(generation.readings) > lengths[generation.owner]:
                generation.stop()
        shapes.add(decoding.batch.cache.sources.shape[1:])
    assert {size for size, _ in shapes} == {4, 2}
    assert len({capacity for _, capacity in shapes}) > 1
    for index, image in enumerate(images):
        ranks = ranks_in_transformers(port, image, generations[index].trace())
        assert not any(ranks)
        assert lengths[index] <= len(ranks) < lengths[index] + steps_a_call


def test_a_small_models_cache_grows_once_and_its_last_response_runs_in_few_rows(model, monkeypatch):
    port = model("qwen3")
    monkeypatch.setattr(continuous_batch, "_FIRST_SLOTS", 4)
    monkeypatch.setattr(continuous_batch, "_MANY_SLOTS", 140)
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    passages = evidence(port, 16)
    decoding = start(port, passages, 140)
    shapes = []
    while not decoding.idle:
        for generation in decoding.step():
            if generation.owner == 5:
                last = generation
            elif len(generation.readings) > 70:
                generation.stop()
        shapes.append(decoding.batch.cache.sources.shape[1:])
    assert list(dict.fromkeys(shapes)) == [(16, 64), (16, 192), (2, 192)]
    assert ranks_in_transformers(port, passages[5], last.trace()) == [0] * 140


def test_a_free_row_is_refilled_at_once(model, monkeypatch):
    port = model("llava")
    monkeypatch.setitem(vars(port.family), "stop_ids", frozenset())
    decoding = start(port, [picture(0)] * 5, 16, batch_size=2)
    while not decoding.idle:
        for generation in decoding.step():
            if generation.owner and len(generation.readings) == 4:
                generation.stop()
    # One response takes 17 steps, and the four others take 4 each beside it.
    assert (decoding.batch.useful_steps, decoding.batch.row_steps) == (33, 34)


def test_the_system_text_is_run_once(checkpoint, monkeypatch):
    port, lengths, run = rb.load_model(checkpoint("llava")), [], Devices.run

    def spy(devices, function, network, state, batch, **static):
        if function is programs.prefill:
            lengths.append(int((batch.sources == 0).sum()))
        return run(devices, function, network, state, batch, **static)

    monkeypatch.setattr(Devices, "run", spy)
    images = evidence(port, 8)
    asked = [make_turn(port, image, "Describe.") for image in images]
    answers = [turns.with_response(port.family, turn, "A dog.") for turn in asked]
    packs = [pack(port.family, [turn])[0] for turn in answers]
    traces = dict(teacher_force(port, packs, batch_size=4))
    assert lengths == [(asked[0].prompt.sources == 0).sum(), 0, 0]
    ranks_in_transformers(port, images[5], traces[answers[5]])


def test_a_sampled_response_is_the_same_in_any_batch(model):
    port = model("llava")
    images, sampling = evidence(port, 3), Sampling(1.5, 0.9, seed=1)
    asked = [make_turn(port, image, "Describe.") for image in images]
    together = dict(decode(port, asked, 8, batch_size=2, sampling=sampling))[asked[2]]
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
