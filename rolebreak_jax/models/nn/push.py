"""An intervention inside attention, which moves heads' shares towards given ones."""

import flax.struct
import jax
import jax.numpy as jnp

from rolebreak_jax.method.sources import SELF, pool_attention

# A source with a smaller share counts as empty, since scaling it up could overflow.
_EMPTY = 1e-30


@flax.struct.dataclass
class Push:
    """Where each head's shares are moved to, and how far.

    The balances move along a straight line. At strength 0 they stay, at 1 they reach those of
    `shares`, and at -1 they end twice as far from them. An empty source stays empty.
    """

    shares: jax.Array  # [H, 4], all above 0. For several layers, [L, H, 4].
    strengths: jax.Array  # [H], or [L, H].

    def apply(self, weights: jax.Array, sources: jax.Array) -> jax.Array:
        """Rescales the weights of a response's tokens, by one factor for each head and source.

        Args:
          weights: [B, H, T, S], the attention weights of the last T of the S tokens.
          sources: [B, S], each token's source.

        Returns:
          The new weights. Those of the prompt's tokens, and of heads of strength 0, are unchanged.
        """
        shares = jax.vmap(pool_attention)(weights, sources)
        strengths, present = self.strengths[:, None, None], shares > _EMPTY
        shares = jnp.where(present, shares, 1)
        logs = (1 - strengths) * jnp.log(shares) + strengths * jnp.log(self.shares[:, None])
        factors = jax.nn.softmax(logs, where=present) / shares
        # A masked key has a weight of 0, so its factor does not matter.
        by_key = jnp.take_along_axis(factors, jnp.maximum(sources, 0)[:, None, None], -1)
        in_response = sources[:, None, -weights.shape[2] :, None] == SELF
        return jnp.where(in_response & (strengths != 0), weights * by_key, weights)
