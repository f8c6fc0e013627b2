import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.tracing import make_request
from rolebreak_jax.models.reference import Reference
from tests.models.checkpoints import VISUAL, picture


@pytest.mark.parametrize("family", [*VISUAL, "qwen3"])
def test_a_rewound_response_is_as_if_the_refused_tokens_had_never_been(model, family):
    port = model(family)
    images = ["a dog.", "a cat, a bus."] if port.family.reads_text else [picture(0), picture(1)]
    requests = [make_request(port, image, "Describe.") for image in images]
    decoding = Decoding(port, requests, 8, rewinds=3)
    for _ in range(6):
        decoding.advance()
    decoding.rewind({1: 2})
    decoding.finish()
    decoding.rewind({1: 2})  # Again at the same place, and after the response has ended.
    for _ in range(4):
        decoding.advance()
    decoding.rewind({0: 0})
    decoding.finish()

    reference = Reference(port.family)
    for index, ranks in enumerate([[1, 0, 0, 0, 0, 0, 0, 0], [0, 0, 2, 0, 0, 0, 0, 0]]):
        trace = decoding.trace(index)
        ids = trace.token_ids[trace.sources == 3]
        allocations, logprobs = reference.read(
            images[index], "Describe.", trace.token_ids, trace.sources
        )
        np.testing.assert_allclose(trace.allocations, allocations, atol=1e-4)
        np.testing.assert_allclose(trace.logprobs, logprobs[range(8), ids], atol=1e-3)
        assert (logprobs > logprobs[range(8), ids][:, None]).sum(-1).tolist() == ranks
    assert decoding.trace(0).text != rb.generate(port, images[0], "Describe.", 8).text


def test_rewinds_are_bounded_by_their_count_and_by_the_cache(model):
    port = model("llava")
    request = make_request(port, picture(0), "Describe.")
    decoding = Decoding(port, [request], 40, rewinds=1)
    decoding.finish()
    assert not decoding.can_rewind(0, 0)
    assert decoding.can_rewind(0, 35)
    decoding.rewind({0: 35})
    decoding.finish()
    assert not decoding.can_rewind(0, 39)
