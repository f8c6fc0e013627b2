import numpy as np

from rolebreak_jax.models.nn.sequence import Tokens, Tree
from rolebreak_jax.recipes.builtin_model.data import repeat_penalty, tokens_to_avoid
from rolebreak_jax.recipes.training import DialogueRow


def test_only_a_responses_own_earlier_words_are_avoided():
    # The prompt is 900 and 800. The response is 600, 10, 700 and 600 again, and it ends with 999.
    ids = np.array([900, 800, 600, 10, 700, 600])
    row = DialogueRow(
        inputs={},
        tokens=Tokens(ids, None, None, None, None),
        tree=Tree(np.arange(6) - 1, None),
        rows=np.array([1, 2, 3, 4, 5, 0]),
        targets=np.array([600, 10, 700, 600, 999, -1]),
    )
    vocabulary = np.array([10, 600, 700, 800, 900, 999])
    avoided = [vocabulary[mask].tolist() for mask in tokens_to_avoid(row, vocabulary)]
    assert avoided == [[], [600], [600], [700], [600, 700], []]


def test_the_penalty_is_minus_the_log_of_the_chance_of_no_repeat():
    logits, avoid = np.log([[[0.5, 0.3, 0.2]] * 2]) + 3, np.array([[[True, False, True]] * 2])
    penalty = repeat_penalty(logits, avoid, np.array([[1, -1]]))
    np.testing.assert_allclose(penalty, -np.log(0.3), rtol=1e-6)
