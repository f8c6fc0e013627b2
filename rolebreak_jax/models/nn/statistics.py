"""Reduces attention rows to the four shares and to the other per-head measurements."""

import jax
import jax.numpy as jnp
from jax.scipy.special import entr

from rolebreak_jax.method.sources import IMAGE, pool_attention
from rolebreak_jax.models.nn.precision import product


def measure(
    weights: jax.Array,
    visible: jax.Array,
    sources: jax.Array,
    cells: jax.Array,
    channels: tuple[str, ...],
    cell_count: int,
) -> dict[str, jax.Array]:
    """One sequence's weights [H, R, S] and visible [R, S] -> the named channels, [H, R, ...]."""
    shares = pool_attention(weights, sources)
    on_image = visible & (sources == IMAGE)

    def within_image() -> jax.Array:
        total = jnp.maximum(shares[..., IMAGE, None], jnp.finfo(jnp.float32).tiny)
        return jnp.where(on_image, weights, 0) / total

    formulas = {
        "allocations": lambda: shares,
        "image_entropy": lambda: (
            entr(within_image()).sum(-1) / jnp.log(jnp.maximum(on_image.sum(-1), 2))
        ),
        "image_peak": lambda: within_image().max(-1),
        "attention_kl": lambda: jnp.log(jnp.maximum(visible.sum(-1), 1)) - entr(weights).sum(-1),
        "image_attention": lambda: product(
            "HRS,SP->HRP", weights, jax.nn.one_hot(cells, cell_count, dtype=jnp.float32)
        ).astype(jnp.float16),
    }
    return {name: formulas[name]() for name in channels if name in formulas}
