"""Runs many kinds of work in fixed capacities. As a script, it takes FOLDER SLICES."""

import contextlib
import sys

import jax
import numpy as np

import rolebreak_jax as rb
from benchmarks.common import clock
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.capacities import choose_capacities
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.sampling import GREEDY
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.engine.warm_up import warm_up_runs
from tests.models.checkpoints import picture
from tests.models.test_conversations import two_turns


def traces(model, asked, capacities):
    """Each turn's response, then a branch of the first, then the same responses forced."""
    decoding = Decoding(model, capacities=capacities)
    written = [decoding.submit(turn, 6 + 2 * n, max_branches=1) for n, turn in enumerate(asked)]
    while not decoding.idle:
        decoding.step()
    written += decoding.branch(written[0], 2, [GREEDY], written[0].ids[2:3])
    while not decoding.idle:
        decoding.step()
    given = [turns.with_response(model.family, each.turn, each.ids) for each in written]
    packs = [p for turn in given for p in pack(model.family, [turn])]
    forced = dict(teacher_force(model, packs, capacities=capacities))
    return [each.trace() for each in written] + [forced[turn] for turn in given]


def check(model, context):
    def some_turns():
        pictures = [picture(0, 150, 70), picture(1, 40, 90)]
        asked = [make_turn(model, p, "Describe it. " * (1 + 3 * n)) for n, p in enumerate(pictures)]
        with contextlib.suppress(rb.RoleBreakError):  # Not every family has a chat template.
            asked.append(make_turn(model, None, None, two_turns(*pictures)))
        return asked

    capacities = choose_capacities(model, context, batch_size=2, branches=True)
    for run in warm_up_runs(model, capacities):
        run()
    with clock() as reading:
        fixed = traces(model, some_turns(), capacities)
    assert not reading.programs, reading.programs
    for ours, usual in zip(fixed, traces(model, some_turns(), None), strict=True):
        np.testing.assert_array_equal(ours.token_ids, usual.token_ids)
        np.testing.assert_allclose(ours.allocations, usual.allocations, atol=2e-5)
        np.testing.assert_allclose(ours.logprobs, usual.logprobs, atol=2e-4)


if __name__ == "__main__":
    assert jax.local_device_count() == 4
    check(rb.load_model(sys.argv[1], model_parallelism=int(sys.argv[2])), 256)
