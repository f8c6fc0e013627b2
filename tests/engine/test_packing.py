import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.engine import teacher_forcing, turns
from rolebreak_jax.engine.teacher_forcing import teacher_force
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.padding import bucket
from tests.models.checkpoints import picture

TEXTS = st.lists(st.sampled_from(["a", "dog", "the", "\n"]), max_size=4).map(" ".join)


@pytest.mark.parametrize("name", ["llava", "llama"])
@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(pairs=st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=6))
def test_every_distinct_token_appears_once_under_its_own_ancestors(model, name, pairs):
    family = model(name).family
    evidence = family.prepare("a dog." if family.reads_text else picture(0))
    asked = [
        turns.with_response(family, turns.ask(family, Conversation.about(evidence, q)), r)
        for q, r in pairs
    ]
    (pack,) = teacher_forcing.pack(family, asked)
    sequences = [list(zip(t.tokens().ids, t.tokens().sources, strict=True)) for t in asked]
    assert sum(pack.sizes) == len({tuple(s[: n + 1]) for s in sequences for n in range(len(s))})
    suffixes = pack.suffixes
    for turn, path in zip(asked, pack.paths, strict=True):
        last = suffixes.rows[path[-1]]
        seen = (np.arange(pack.sizes[1]) <= last) & (last < suffixes.tree.ends)
        assert [*pack.prefix.ids, *suffixes.tokens.ids[seen]] == turn.tokens().ids.tolist()
        assert suffixes.predictors[path[1:]].tolist() == path[:-1].tolist()


def test_an_image_with_very_much_text_takes_several_packs(model, monkeypatch):
    monkeypatch.setattr(teacher_forcing, "_LARGEST_TREE", 30)
    port, questions = model("instructblip"), ["Is there a dog?", "A cat?", "Is there a red bus?"]
    evidence = port.family.prepare(picture(0))
    asked = [
        turns.with_response(
            port.family, turns.ask(port.family, Conversation.about(evidence, q)), "No"
        )
        for q in questions
    ]
    packs = teacher_forcing.pack(port.family, asked)
    assert len(packs) == 2
    traces = dict(teacher_force(port, packs))
    for turn in asked:
        alone = rb.trace(port, picture(0), turn.question, "No")
        np.testing.assert_allclose(traces[turn].allocations, alone.allocations, atol=2e-5)


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(256, 16385)
    padded = np.array([bucket(int(size)) for size in sizes])
    assert ((padded >= sizes) & (padded <= 1.125 * sizes)).all()
    assert len(set(padded)) == 1 + 8 * 6
