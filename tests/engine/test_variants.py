"""Pushing heads towards a role, and encoding an image only once."""

import jax
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.engine import variants
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.models.nn.push import Push
from rolebreak_jax.models.nn.sequence import Tokens, Tree
from tests.models.checkpoints import picture

ASKED = picture(0), "Describe this image."


def role_for(model):
    shape = model.identity["layers"], model.identity["heads"]
    return np.random.default_rng(0).dirichlet(np.ones(4), shape), np.zeros(shape)


def test_at_strength_0_nothing_changes(model):
    plain = rb.generate(model("llava"), *ASKED, 6)
    found = rb.generate(variants.pushed(model("llava"), *role_for(model("llava"))), *ASKED, 6)
    assert found.token_ids.tolist() == plain.token_ids.tolist()
    np.testing.assert_allclose(found.allocations, plain.allocations, atol=1e-6)
    np.testing.assert_allclose(found.logprobs, plain.logprobs, atol=1e-5)


@pytest.mark.parametrize("family", ["llava", "qwen3_5"])
def test_at_strength_1_the_chosen_heads_have_the_roles_shares(model, family):
    shares, strengths = role_for(model(family))
    strengths[1, [0, 3]] = 1
    pushed = variants.pushed(model(family), shares, strengths)
    found = rb.generate(pushed, *ASKED, 6)
    assert len(found.logprobs) == 6
    np.testing.assert_allclose(found.allocations[:, 1, [0, 3]] - shares[1, [0, 3]], 0, atol=1e-6)

    # On the same tokens, the heads that no push reaches are as before, and the output is not.
    plain = rb.trace(model(family), *ASKED, found.token_ids[-6:].tolist())
    np.testing.assert_allclose(found.allocations[:, 0], plain.allocations[:, 0], atol=1e-5)
    np.testing.assert_allclose(
        found.allocations[:, 1, 1:3], plain.allocations[:, 1, 1:3], atol=1e-5
    )
    assert np.abs(found.logprobs - plain.logprobs)[1:].max() > 0.01
    assert found.logprobs[0] == pytest.approx(plain.logprobs[0], abs=1e-4)


def test_a_forced_response_is_pushed_as_a_generated_one(model):
    shares, strengths = role_for(model("llava"))
    pushed = variants.pushed(model("llava"), shares[:2], strengths[:2] + 0.5)
    written = rb.generate(pushed, *ASKED, 6)
    forced = rb.trace(pushed, *ASKED, written.token_ids[-6:].tolist())
    np.testing.assert_allclose(forced.allocations, written.allocations, atol=1e-5)


def test_the_push_by_hand():
    # The keys are padding, two image tokens, user text and the response. None is system text.
    sources, weights = np.array([[-1, 1, 1, 2, 3]]), np.array([0, 0.1, 0.3, 0.4, 0.2], np.float32)
    push = Push(np.tile([0.4, 0.1, 0.1, 0.4], (4, 1)), np.array([0, 0.5, 1, -1]))
    found = push.apply(np.tile(weights, (1, 4, 2, 1)), sources)[0]
    assert (found[0] == weights).all()
    assert (found[:, 0] == weights).all()  # The first query is a token of the prompt.
    # Up to a factor, the shares become sqrt(own * role), role, and own ** 2 / role.
    for head, shares in enumerate(([1, 1, 2**0.5], [1, 1, 4], [16, 16, 1]), 1):
        image, text, response = np.array(shares) / sum(shares)
        expected = [0, image / 4, 3 * image / 4, text, response]
        np.testing.assert_allclose(found[head, 1], expected, atol=1e-6)


def test_a_program_holds_nothing_of_the_push_when_it_is_off(model):
    ids = np.zeros((1, 2), np.int32)
    tokens = Tokens(ids, ids, np.zeros((1, 2, 3), np.int32), ids, ids)

    def lowered(model):
        program = jax.jit(lambda decoder: decoder.extend([], tokens, None, Tree.chain(1, 2)))
        return program.lower(model.network.decoder).as_text(debug_info=True)

    pushed = variants.pushed(model("llava"), *role_for(model("llava")))
    assert "nn/push.py" in lowered(pushed)
    assert "nn/push.py" not in lowered(model("llava"))


def test_an_image_that_is_encoded_beforehand_gives_the_same_response(model):
    whole = model("instructblip")  # Its encoder reads the question too.
    encoded = variants.encode_once(whole, [make_turn(whole, *ASKED)])
    ((_, found),) = decode(variants.without_encoder(whole), encoded, 4)
    np.testing.assert_allclose(
        found.allocations, rb.generate(whole, *ASKED, 4).allocations, atol=1e-6
    )
