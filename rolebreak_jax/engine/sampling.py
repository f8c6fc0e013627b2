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
        if self.top_p < 1 and not self.temperature:
            raise RoleBreakError("top_p applies only to sampling. Give a temperature above 0 too.")


GREEDY = Sampling()


def likeliest(logprobs: jax.Array) -> jax.Array:
    """`argmax` over the last axis, from two plain maxima, which a CPU finds ten times as fast."""
    # A distance from the end is exact in float32, and is greatest for the first token of a tie.
    size = logprobs.shape[-1]
    from_end = size - 1 - jnp.arange(size, dtype=jnp.float32)
    is_best = logprobs == logprobs.max(-1, keepdims=True)
    return size - 1 - jnp.where(is_best, from_end, 0).max(-1).astype(jnp.int32)


def draw(
    logprobs: jax.Array, key: jax.Array, temperature: jax.Array, top_p: jax.Array
) -> jax.Array:
    """Draws one token id from log-probabilities [V]. A temperature of 0 takes the likeliest."""
    weights = jnp.exp((logprobs - logprobs.max()) / jnp.maximum(temperature, 1e-30))
    needed = top_p * weights.sum()

    # A token may be drawn if the likelier ones have less than `top_p` together. If they have more,
    # the draw is repeated among them alone. That is far cheaper than sorting the vocabulary.
    def is_too_rare(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        likelier = _above(weights, weights[state[1]]).sum()
        return (top_p < 1) & (likelier >= needed) & (likelier > 0)

    def again(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        attempt, token = state[0] + 1, state[1]
        return attempt, _by_weight(
            _above(weights, weights[token]), jax.random.fold_in(key, attempt)
        )

    first = jnp.int32(0), _by_weight(weights, jax.random.fold_in(key, 0))
    _, drawn = jax.lax.while_loop(is_too_rare, again, first)
    return jnp.where(temperature > 0, drawn, likeliest(logprobs))


def _above(weights: jax.Array, least: jax.Array) -> jax.Array:
    return jnp.where(weights > least, weights, 0)


def _by_weight(weights: jax.Array, key: jax.Array) -> jax.Array:
    """Draws a block of tokens and then one of its tokens, which takes few random numbers."""
    size = math.isqrt(len(weights))
    blocks = jnp.pad(weights, (0, -len(weights) % size)).reshape(-1, size)
    block_key, token_key = jax.random.split(key)
    block = jax.random.categorical(block_key, jnp.log(blocks.sum(1)))
    return block * size + jax.random.categorical(token_key, jnp.log(blocks[block]))
