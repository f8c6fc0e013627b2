"""Gated DeltaNet: the recurrent layers of Qwen3.5.

Token by token, a head's state S [key width, value width] becomes

    S = exp(g) S;   u = beta (v - k S);   S = S + outer(k, u);   output = q S.

Unrolled, a token's correction u depends linearly on the corrections of the tokens before it, so a
run of tokens is one triangular solve. With "before it" read as "its ancestors", the same solve
handles a tree: each branch continues its own fork of the state, and no state is copied.
"""

from collections.abc import Sequence

import flax.struct
import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.models.nn import kernels
from rolebreak_jax.models.nn.decoder_config import DecoderConfig
from rolebreak_jax.models.nn.layers import Linear, RMSNorm, activate, parameter
from rolebreak_jax.models.nn.precision import product
from rolebreak_jax.models.nn.sequence import Context

# Our triangular solve is made of matrix products. JAX's own calls LAPACK on a CPU, and can deadlock
# when several devices do so at once.
_LEVELS = 5
_BLOCK = 1 << _LEVELS


def solve_unit_lower(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solves (I + A) x = right [..., T, d], where A is the part of `matrix` below its diagonal."""
    *batch, length, _ = right.shape
    spare, untouched = (0, -length % _BLOCK), [(0, 0)] * len(batch)
    lower = jnp.tril(jnp.pad(matrix, [*untouched, spare, spare]), -1)
    right = jnp.pad(right, [*untouched, spare, (0, 0)])
    count = right.shape[-2] // _BLOCK
    tiles = lower.reshape(*batch, count, _BLOCK, count, _BLOCK)
    inverses = _invert(jnp.moveaxis(jnp.diagonal(tiles, axis1=-4, axis2=-2), -1, 0))

    def substitute(block: jax.Array, solved: jax.Array) -> jax.Array:
        rows, wanted = (
            jax.lax.dynamic_slice_in_dim(array, block * _BLOCK, _BLOCK, len(batch))
            for array in (lower, right)
        )
        own = _times(inverses[block], wanted - _times(rows, solved))
        return jax.lax.dynamic_update_slice_in_dim(solved, own, block * _BLOCK, len(batch))

    return jax.lax.fori_loop(0, count, substitute, jnp.zeros_like(right))[..., :length, :]


def _invert(lower: jax.Array) -> jax.Array:
    """Inverts I + lower, [..., block, block].

    It starts from the 1 x 1 squares on the diagonal, and at each level joins the inverses of two
    neighbouring squares into the inverse of one of twice the size.
    """
    index = jnp.arange(_BLOCK)

    def join(level: jax.Array, inverse: jax.Array) -> jax.Array:
        square = index >> level
        between = jnp.where(square[:, None] ^ square == 1, lower, 0)
        return inverse - _times(_times(inverse, between), inverse)

    identity = jnp.broadcast_to(jnp.eye(_BLOCK, dtype=lower.dtype), lower.shape)
    return jax.lax.fori_loop(0, _LEVELS, join, identity)


def _times(first: jax.Array, second: jax.Array) -> jax.Array:
    return product("...ij,...jk->...ik", first, second)


_CHUNK = 64


@flax.struct.dataclass
class DeltaState:
    """A layer's state after a sequence of tokens. It is not valid after a tree that branches."""

    memory: jax.Array  # [B, H, key width, value width]
    tail: jax.Array  # [B, kernel - 1, channels]: the convolution's last inputs.


@flax.struct.dataclass
class _Inputs:
    queries: jax.Array  # [B, H, T, key width]
    keys: jax.Array
    values: jax.Array  # [B, H, T, value width]
    log_decay: jax.Array  # g, [B, H, T, 1]
    strength: jax.Array  # beta, [B, H, T, 1]


def _solve(memory: jax.Array, x: _Inputs, ancestors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the memory after the last token, and every token's output.

    `ancestors` [B, T, T] says, for each token, which tokens are itself or come before it.
    """
    total = product("BTS,BHSx->BHTx", ancestors, x.log_decay)
    decay = jnp.exp(jnp.where(ancestors[:, None], total - total.swapaxes(2, 3), -jnp.inf))
    recalled = jnp.exp(total) * product("BHTk,BHkv->BHTv", x.keys, memory)
    corrections = x.strength * (x.values - recalled)
    if ancestors.shape[1] > 1:
        overlap = x.strength * decay * product("BHTk,BHSk->BHTS", x.keys, x.keys)
        corrections = solve_unit_lower(overlap, corrections)
    reach = decay * product("BHTk,BHSk->BHTS", x.queries, x.keys)
    outputs = jnp.exp(total) * product("BHTk,BHkv->BHTv", x.queries, memory)
    outputs += product("BHTS,BHSv->BHTv", reach, corrections)
    written = product("BHTk,BHTv->BHkv", x.keys * decay[:, :, -1, :, None], corrections)
    return jnp.exp(total[:, :, -1:]) * memory + written, outputs


def _solve_in_chunks(memory: jax.Array, x: _Inputs) -> tuple[jax.Array, jax.Array]:
    """Applies `_solve` to a long sequence chunk by chunk, so that time is linear in its length."""
    batch, heads, length, _ = x.values.shape

    def chunked(array: jax.Array) -> jax.Array:
        array = jnp.pad(array, ((0, 0), (0, 0), (0, -length % _CHUNK), (0, 0)))
        return jnp.moveaxis(array.reshape(batch, heads, -1, _CHUNK, array.shape[-1]), 2, 0)

    causal = jnp.broadcast_to(jnp.tri(_CHUNK, dtype=bool), (batch, _CHUNK, _CHUNK))
    memory, outputs = jax.lax.scan(
        lambda memory, chunk: _solve(memory, chunk, causal), memory, jax.tree.map(chunked, x)
    )
    outputs = jnp.moveaxis(outputs, 0, 2).reshape(batch, heads, -1, outputs.shape[-1])
    return memory, outputs[:, :, :length]


def _unit(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.sum(x * x, -1, keepdims=True) + 1e-6)


class GatedDeltaNet(nnx.Module):
    def __init__(self, config: DecoderConfig):
        assert config.delta is not None
        self.sizes = sizes = config.delta
        inner = sizes.value_heads * sizes.value_width
        mixed = 2 * sizes.key_heads * sizes.key_width + inner
        self.in_proj_qkv = Linear(config.width, mixed, bias=False)
        self.in_proj_z = Linear(config.width, inner, bias=False)
        self.in_proj_a = Linear(config.width, sizes.value_heads, bias=False)
        self.in_proj_b = Linear(config.width, sizes.value_heads, bias=False)
        self.conv_kernel = parameter(mixed, 1, sizes.kernel)
        self.A_log, self.dt_bias = parameter(sizes.value_heads), parameter(sizes.value_heads)
        self.norm = RMSNorm(sizes.value_width, config.eps)
        self.out_proj = Linear(inner, config.width, bias=False)
        self.activation = config.activation

    def __call__(
        self, x: jax.Array, pasts: Sequence[DeltaState], context: Context
    ) -> tuple[jax.Array, DeltaState, None]:
        """Returns the output [B, T, D], the new state, and None in place of attention statistics.

        The last of `pasts` is the state to start from. Without one, the tree may not branch.
        """
        sizes, (batch, length, _) = self.sizes, x.shape
        mixed = self.in_proj_qkv(x)
        empty = DeltaState(
            jnp.zeros((batch, sizes.value_heads, sizes.key_width, sizes.value_width), x.dtype),
            jnp.zeros((batch, sizes.kernel - 1, mixed.shape[-1]), x.dtype),
        )
        start = pasts[-1] if pasts else empty
        mixed, tail = jax.vmap(self._convolve)(
            start.tail, mixed, context.tree.parents, context.real.sum(-1)
        )
        key_size = sizes.key_heads * sizes.key_width
        queries, keys, values = jnp.split(mixed, [key_size, 2 * key_size], -1)

        def key_heads(array: jax.Array) -> jax.Array:
            unit = _unit(kernels.split_heads(array, sizes.key_heads))
            return jnp.repeat(unit, sizes.value_heads // sizes.key_heads, 1)

        def gate(array: jax.Array) -> jax.Array:
            # With both gates at zero, padding leaves the state as it was.
            return kernels.split_heads(array * context.real[..., None], sizes.value_heads)

        step = jax.nn.softplus(self.in_proj_a(x) + self.dt_bias.get_value())
        inputs = _Inputs(
            queries=key_heads(queries) * sizes.key_width**-0.5,
            keys=key_heads(keys),
            values=kernels.split_heads(values, sizes.value_heads),
            log_decay=gate(-jnp.exp(self.A_log.get_value()) * step),
            strength=gate(jax.nn.sigmoid(self.in_proj_b(x))),
        )
        if context.is_prefill or not pasts:
            memory, outputs = _solve_in_chunks(start.memory, inputs)
        else:
            ancestors = context.tree.ancestors(jnp.arange(length)[None])
            memory, outputs = _solve(start.memory, inputs, ancestors)
        outputs = kernels.merge_heads(self.norm(outputs)) * jax.nn.silu(self.in_proj_z(x))
        return self.out_proj(outputs), DeltaState(memory, tail), None

    def _convolve(
        self, tail: jax.Array, x: jax.Array, parents: jax.Array, length: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A causal convolution along each token's own ancestors, for one sequence [T, channels]."""
        kept = len(tail)
        history = jnp.concatenate([tail, x])
        previous = jnp.concatenate([jnp.arange(kept) - 1, parents + kept])
        kernel = self.conv_kernel.get_value()[:, 0]
        total, index = x * kernel[:, -1], jnp.arange(len(x)) + kept
        for tap in reversed(range(kept)):
            index = previous[index]
            total += history[index] * kernel[:, tap]
        return activate(self.activation, total), jax.lax.dynamic_slice_in_dim(history, length, kept)
