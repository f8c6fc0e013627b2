"""The four sources that a head can attend to, and a head's allocation among them."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

# The system prompt, the image, the user's text and the model's own response. This is the order of
# the last axis of every allocation.
SOURCES = ("sys", "img", "txt", "slf")
SYSTEM, IMAGE, TEXT, SELF = range(len(SOURCES))


def pool_attention(weights: ArrayLike, sources: ArrayLike) -> jax.Array:
    """Sums attention weights by the source of each key: the paper's equation 1.

    It works under `jit`, `vmap` and `grad`.

    Args:
      weights: [..., S], a query's attention weights on S keys.
      sources: [S], each key's source: 0 for the system prompt, 1 for the image, 2 for the user's
        text and 3 for the response. A key with any other value, such as -1 for padding, is left
        out.

    Returns:
      [..., 4], the four sources' shares in float32.
    """
    membership = jax.nn.one_hot(sources, len(SOURCES), dtype=jnp.float32)
    # By default, TPUs and recent GPUs round float32 operands to fewer bits.
    return jnp.matmul(jnp.asarray(weights, jnp.float32), membership, precision="highest")
