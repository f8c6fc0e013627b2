"""In fixed capacities, nothing compiles after the warm-up, and the results are the usual ones."""

import pytest

import rolebreak_jax as rb
from rolebreak_jax.engine.capacities import choose_capacities
from tests.engine import fixed_shapes
from tests.extraction.samples import finish, start


# Images of any size with recurrent layers; tiles with padding; an encoder that reads the question.
@pytest.mark.parametrize("family", ["qwen3_5", "llava_next", "instructblip"])
def test_each_kind_of_family_runs_in_the_warmed_shapes(model, family):
    fixed_shapes.check(model(family), 320)


def test_two_groups_of_two_devices(checkpoint):
    arguments = ["-m", fixed_shapes.__name__, checkpoint("llava"), 2]
    status, _, errors = finish(start(arguments, devices=4))
    assert status == 0, errors


def test_a_context_that_the_model_lacks_is_refused(model):
    with pytest.raises(rb.RoleBreakError, match="context_length must be from"):
        choose_capacities(model("llava"), 10**7)
