"""A penalty on repeating a word, which GPT-2 is prone to: "a chair, a chair and a chair".

It is the unlikelihood loss of Welleck et al. (2020), over the earlier words of the same response.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.training.dialogues import DialogueRow

# GPT-2 numbers its tokens roughly by how common they are. Those below this, such as "a", "with"
# and the comma, may be repeated freely.
_FIRST_CONTENT_TOKEN = 500


def tokens_to_avoid(row: DialogueRow, vocabulary: np.ndarray) -> np.ndarray:
    """For each target, which of the sorted `vocabulary` its response has used already, [R, V]."""
    avoid = np.zeros((len(row.rows), len(vocabulary)), bool)
    predictors = set(row.rows[row.targets != NONE].tolist())
    for index, (node, target) in enumerate(zip(row.rows, row.targets, strict=True)):
        # A token belongs to a response if the token before it was taught to predict it.
        while target != NONE and row.tree.parents[node] in predictors:
            if _FIRST_CONTENT_TOKEN <= (token := row.tokens.ids[node]) != target:
                avoid[index, np.searchsorted(vocabulary, token)] = True
            node = row.tree.parents[node]
    return avoid


def repeat_penalty(logits: jax.Array, avoid: jax.Array, targets: jax.Array) -> jax.Array:
    """Minus the log-probability of not repeating, averaged over the targets [B, R]."""
    allowed = jax.nn.logsumexp(jnp.where(avoid, -jnp.inf, logits), -1)
    return (jax.nn.logsumexp(logits, -1) - allowed).mean(where=targets != NONE)
