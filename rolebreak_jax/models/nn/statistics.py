"""What attention returns beside its output: each head's allocation, and other statistics."""

import flax.struct
import jax
import jax.numpy as jnp
from jax.scipy.special import entr

from rolebreak_jax.measurements import Measurement
from rolebreak_jax.method.sources import IMAGE, pool_attention
from rolebreak_jax.models.nn.precision import product
from rolebreak_jax.models.nn.sequence import NONE, Context


@flax.struct.dataclass
class AttentionStatistics:
    """Each head's statistics at the measured tokens. One that was not asked for is None.

    The leading axes are [B, R, H] for one layer, and [B, R, L, H] for the whole decoder.
    """

    allocations: jax.Array | None = None  # [..., 4]: each source's share of the attention.
    image_entropy: jax.Array | None = None  # Over the image tokens, divided by its maximum.
    image_peak: jax.Array | None = None  # The largest weight on an image token, over their sum.
    attention_kl: jax.Array | None = None  # The KL divergence from uniform attention, in nats.
    value_norm: jax.Array | None = None  # The norm of the token's own value vector.
    head_outputs: jax.Array | None = None  # [..., d]: before the output projection, in float16.
    image_attention: jax.Array | None = None  # [..., P]: the weight on each image cell, in float16.
    own: dict[str, jax.Array] | None = None  # A user's `Measurement`s, by name.

    def by_name(self) -> dict[str, jax.Array]:
        """The statistics that were measured, under their names in the feature store."""
        fields = vars(self) | {"own": None} | (self.own or {})
        return {name: value for name, value in fields.items() if value is not None}


def measure(
    weights: jax.Array, visible: jax.Array, values: jax.Array, outputs: jax.Array, context: Context
) -> AttentionStatistics:
    """Reduces one layer's attention to the statistics that `context.channels` names.

    Args:
      weights: [B, H, R, S], the attention weights of the measured tokens.
      visible: [B, R, S], the keys that each of those tokens can see.
      values: [B, K, R, d], those tokens' own value vectors.
      outputs: [B, H, R, d], the heads' outputs at those tokens.
      context: Gives each key's source and image cell.

    Returns:
      The statistics, with leading axes [B, R, H].
    """
    shares = jax.vmap(pool_attention)(weights, context.sources)
    front = slice(context.image_end)
    on_image = (visible & (context.sources == IMAGE)[:, None])[:, None, :, front]
    image_share = jnp.maximum(shares[..., IMAGE, None], jnp.finfo(jnp.float32).tiny)
    within_image = jnp.where(on_image, weights[..., front], 0) / image_share
    cells = jax.nn.one_hot(context.cells[:, front], context.cell_count)
    on_cells = product("BHRS,BSP->BHRP", weights[..., front], cells)
    heads_per_key = weights.shape[1] // values.shape[1]
    everything = AttentionStatistics(
        allocations=shares,
        image_entropy=entr(within_image).sum(-1) / jnp.log(jnp.maximum(on_image.sum(-1), 2)),
        image_peak=within_image.max(-1),
        attention_kl=jnp.log(jnp.maximum(visible.sum(-1), 1))[:, None] - entr(weights).sum(-1),
        value_norm=jnp.repeat(jnp.linalg.norm(values, axis=-1), heads_per_key, 1),
        head_outputs=outputs.astype(jnp.float16),
        image_attention=on_cells.astype(jnp.float16),
    )
    # The compiler drops the work behind the statistics that are not returned.
    wanted = {k: v for k, v in vars(everything).items() if k in context.channels}
    own = {
        channel.name: _for_each_head(channel, weights, visible, context.sources)
        for channel in context.channels
        if isinstance(channel, Measurement)
    }
    statistics = AttentionStatistics(**wanted, own=own or None)
    return jax.tree.map(lambda array: array.swapaxes(1, 2), statistics)


def _for_each_head(
    measurement: Measurement, weights: jax.Array, visible: jax.Array, sources: jax.Array
) -> jax.Array:
    """Applies a user's function of one head at one token to all of them, giving [B, H, R]."""
    seen = jnp.where(visible, sources[:, None], NONE)[:, None]
    with jax.default_matmul_precision("highest"):
        values = jnp.vectorize(measurement.function, signature="(s),(s)->()")(weights, seen)
    return values.astype(jnp.float32)
