"""The characters of each generated token, against decoding every beginning of the ids."""

import numpy as np
import pytest

from rolebreak_jax.models.loading.tokenizer import Detokenizer
from rolebreak_jax.models.model import Model

TEXT = "A  café,\n\n猫と犬 😀 <b>x</b> 3.5 — done. "


def reference(tokenizer, ids):
    whole, edges = tokenizer.text(ids), []
    for count in range(len(ids) + 1):
        part = tokenizer.text(ids[:count])
        edges.append(max(n for n in range(len(part) + 1) if whole.startswith(part[:n])))
    edges = np.maximum(np.maximum.accumulate(edges) - (len(whole) - len(whole.lstrip())), 0)
    return np.stack([edges[:-1], edges[1:]], 1)


@pytest.mark.parametrize("family", ["llava", "smolvlm"])
def test_offsets_are_right_whole_and_while_the_ids_grow(checkpoint, family):
    tokenizer = Model(checkpoint(family), "float32", {}).family.tokenizer
    ids, growing = tokenizer.encode(TEXT * 2)[0], Detokenizer(tokenizer)
    for count in range(len(ids) + 1):
        text, offsets = growing.decode(ids[:count])
        if not text.endswith("\ufffd"):
            np.testing.assert_array_equal(offsets, reference(tokenizer, ids[:count]))
    np.testing.assert_array_equal(tokenizer.decode(ids)[1], offsets)
