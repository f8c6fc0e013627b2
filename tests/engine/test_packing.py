import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.engine import packing, turns
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.models.padding import bucket
from tests.models.checkpoints import picture

TEXTS = st.lists(st.sampled_from(["a", "dog", "the", "\n"]), max_size=4).map(" ".join)


@pytest.mark.parametrize("name", ["llava", "llama"])
@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(pairs=st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=6))
def test_every_distinct_token_appears_once_under_its_own_ancestors(model, name, pairs):
    family = model(name).family
    evidence = family.prepare("a dog." if family.reads_text else picture(0))
    asked = [turns.answer(family, turns.ask(family, evidence, q), r) for q, r in pairs]
    (pack,) = packing.pack(family, evidence, asked)
    sequences = [list(zip(t.tokens().ids, t.tokens().sources, strict=True)) for t in asked]
    assert sum(pack.sizes) == len({tuple(s[: n + 1]) for s in sequences for n in range(len(s))})
    branches = pack.branches
    for turn, path in zip(asked, pack.paths, strict=True):
        last = branches.rows[path[-1]]
        seen = (np.arange(pack.sizes[1]) <= last) & (last < branches.tree.ends)
        assert [*pack.prefix.ids, *branches.tokens.ids[seen]] == turn.tokens().ids.tolist()
        assert branches.predictors[path[1:]].tolist() == path[:-1].tolist()


def test_an_image_with_very_much_text_takes_several_packs(model, monkeypatch):
    monkeypatch.setattr(packing, "_LARGEST_TREE", 30)
    port, questions = model("instructblip"), ["Is there a dog?", "A cat?", "Is there a red bus?"]
    evidence = port.family.prepare(picture(0))
    asked = [
        turns.answer(port.family, turns.ask(port.family, evidence, q), "No") for q in questions
    ]
    packs = packing.pack(port.family, evidence, asked)
    assert len(packs) == 2
    traces = dict(force(port, packs))
    for turn in asked:
        alone = rb.trace(port, picture(0), turn.question, "No")
        np.testing.assert_allclose(traces[turn].allocations, alone.allocations, atol=2e-5)


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(256, 16385)
    padded = np.array([bucket(int(size)) for size in sizes])
    assert ((padded >= sizes) & (padded <= 1.125 * sizes)).all()
    assert len(set(padded)) == 1 + 8 * 6
