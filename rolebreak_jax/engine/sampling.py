"""Chooses each response's next token: the likeliest one, or one drawn at random."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from rolebreak_jax.errors import RoleBreakError


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How tokens are chosen. The same settings give the same response in any batch.

    Attributes:
      temperature: Divides the logits. At 0, the likeliest token is always chosen.
      top_p: Only the likeliest tokens that together have this probability may be drawn.
      seed: Chooses the random numbers, together with the image and the prompt.
    """

    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise RoleBreakError(f"temperature must be 0 or more, not {self.temperature}.")
        if not 0 < self.top_p <= 1:
            raise RoleBreakError(f"top_p must be above 0 and at most 1, not {self.top_p}.")


GREEDY = Sampling()


def draw(
    logprobs: jax.Array, key: jax.Array, temperature: jax.Array, top_p: jax.Array
) -> jax.Array:
    """Draws one token id from log-probabilities [V]. A temperature of 0 takes the likeliest."""
    scaled = (logprobs - logprobs.max()) / jnp.maximum(temperature, 1e-30)
    weights = jnp.exp(scaled)
    needed = top_p * weights.sum()

    # The least weight that is kept is found bit by bit, which is far cheaper than sorting the
    # vocabulary. Positive floats are in the same order as the integers with the same bits.
    bits = jax.lax.bitcast_convert_type(weights, jnp.int32)

    def try_bit(done: jax.Array, least: jax.Array) -> jax.Array:
        raised = least | (1 << (29 - done))
        return jnp.where(jnp.where(bits >= raised, weights, 0).sum() >= needed, raised, least)

    least = jax.lax.fori_loop(0, 30, try_bit, jnp.int32(0))
    drawn = jax.random.categorical(key, jnp.where((bits >= least) | (top_p >= 1), scaled, -jnp.inf))
    return jnp.where(temperature > 0, drawn, logprobs.argmax())
