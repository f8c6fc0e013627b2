"""A baseline of your own, with a new measurement inside attention: how far back each head looks.

rolebreak demo --workdir=runs/demo
rolebreak extract --model=runs/demo/model --benchmark=coco --images=runs/demo/data/images \
  --annotations=runs/demo/data/coco/instances.json --workdir=runs/mine \
  --channels=examples/my_method.py:DISTANCE
rolebreak evaluate --workdir=runs/mine --methods=role_break,examples/my_method.py:MY_METHOD
rolebreak compare runs/mine --output=tables
"""

import jax
import jax.numpy as jnp

import rolebreak_jax as rb


def mean_distance(weights: jax.Array, sources: jax.Array) -> jax.Array:
    """How many tokens back one head looks, on average. Both arguments are [S]."""
    seen = sources >= 0  # The other keys are padding.
    return jnp.sum(weights * (seen.sum() - jnp.cumsum(seen)))


DISTANCE = rb.Measurement("mean_distance", mean_distance)

# The inputs are [N, L, H], and by default a logistic regression learns from them.
MY_METHOD = rb.Method(
    "attention_distance", lambda features: features.channel("mean_distance"), channels=(DISTANCE,)
)
