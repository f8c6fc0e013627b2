"""Presents GPT-2's tensors in the layout of the other decoders.

GPT-2 stores its matrices transposed, and its queries, keys and values in one. Undoing both as the
weights are read leaves the decoder, and its division among devices, the same for every family.
"""

import re

import numpy as np

from rolebreak_jax.models.loading.tensors import Index, Tensor, Tensors
from rolebreak_jax.models.loading.weights import Rules, rewrite

_RULES: Rules = (
    (r"^transformer\.", ""),
    (r"^wte\.", "model.embed_tokens."),
    (r"^wpe\.", "model.embed_positions."),
    (r"^ln_f\.", "model.norm."),
    (r"^h\.", "model.layers."),
    (r"\.ln_1\.", ".input_layernorm."),
    (r"\.ln_2\.", ".post_attention_layernorm."),
    (r"\.attn\.c_proj\.", ".self_attn.o_proj."),
    (r"\.mlp\.c_fc\.", ".mlp.up_proj."),
    (r"\.mlp\.c_proj\.", ".mlp.down_proj."),
)
_CAUSAL_MASK = re.compile(r"\.attn\.(masked_)?bias$")  # Older checkpoints saved this buffer.
_FUSED = ".attn.c_attn."


def in_common_layout(stored: Tensors) -> Tensors:
    tensors = {}
    for spelling, tensor in stored.items():
        name = rewrite(spelling, _RULES)
        if _FUSED in name:
            for part, letter in enumerate("qkv"):
                own_name = name.replace(_FUSED, f".self_attn.{letter}_proj.")
                tensors[own_name] = _transposed(tensor, part, parts=3)
        elif "_proj." in name:
            tensors[name] = _transposed(tensor, 0, parts=1)
        elif not _CAUSAL_MASK.search(name):
            tensors[name] = tensor
    return tensors


def _transposed(tensor: Tensor, part: int, parts: int) -> Tensor:
    """Splits a tensor's last axis into `parts`, and returns one of them, transposed."""
    size = tensor.shape[-1] // parts

    def read(index: Index) -> np.ndarray:
        return tensor.read(())[..., part * size : (part + 1) * size].T[index]

    return Tensor((size, *tensor.shape[:-1]), read, (tensor,))
