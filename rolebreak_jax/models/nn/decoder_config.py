"""The decoder's sizes and options, read from a transformers config.

An option that is not implemented is refused, because ignoring it would give wrong results.
"""

import dataclasses
from typing import Any

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.nn.layers import activation_of, require
from rolebreak_jax.models.nn.rotary import Rotary, text_rotary

FULL, LINEAR = "full_attention", "linear_attention"
_SLIDING = "sliding_attention"
_LARGE_WIDTH = 2048
_QWEN2 = ("qwen2", "qwen2_5_vl_text")
_QWEN3 = ("qwen3", "qwen3_vl_text", "qwen3_5_text")
# How many rotary frequencies follow time, rows and columns, if the config does not say.
_MROPE_SECTIONS = {
    "qwen2_5_vl_text": (16, 24, 24),
    "qwen3_vl_text": (24, 20, 20),
    "qwen3_5_text": (11, 11, 10),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class DeltaConfig:
    key_heads: int
    value_heads: int
    key_width: int
    value_width: int
    kernel: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowConfig:
    """The attention layers that see only recent tokens.

    They have the same parameters as the others, so one compiled layer serves as both kinds.
    """

    size: int  # The number of positions that a token sees, its own included.
    layers: tuple[bool, ...]  # Whether each layer has the window.
    rotary: Rotary  # That of those layers.


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecoderConfig:
    vocabulary: int
    width: int
    mlp_width: int
    heads: int
    key_heads: int
    head_width: int
    pattern: tuple[str, ...]  # The kinds of the first few layers. The decoder is this, repeated.
    repeats: int
    context_length: int
    eps: float
    activation: str
    rotary: Rotary | None  # Without one, each position has a learned embedding, as in GPT-2.
    tied: bool  # Whether the output layer is the table of token embeddings.
    attention_bias: bool
    mlp_bias: bool
    output_bias: bool = True  # Whether `attention_bias` applies to the output projection too.
    gated_mlp: bool = True
    layer_norm: bool = False  # LayerNorm in place of RMSNorm.
    qk_norm: bool = False
    output_gate: bool = False
    norm_offset: float = 0.0
    delta: DeltaConfig | None = None
    window: WindowConfig | None = None
    output_norms: bool = False  # Whether the attention's and the MLP's outputs are normalised too.
    two_way_image: bool = False  # Whether an image's tokens see those that come after them.
    embedding_scale: float = 1.0
    query_scale: float = 1.0  # Beside the usual factor of `head_width` to the power -0.5.
    has_head: bool = True  # Whether it ends in the final norm and the output layer.
    first_layers: int | None = None  # If set, only this many layers are measured.

    @property
    def depth(self) -> int:
        """The number of layers, of any kind."""
        return self.repeats * len(self.pattern)

    @property
    def measured_layers(self) -> int:
        """The number of attention layers whose statistics the decoder returns."""
        return self.front(self.first_layers or self.depth).attention_layers

    def front(self, depth: int) -> "DecoderConfig":
        """Returns the config of this decoder's first `depth` layers, with nothing after them."""
        kinds = (self.pattern * self.repeats)[:depth]
        period = _period(kinds)
        return dataclasses.replace(
            self, pattern=kinds[:period], repeats=depth // period, has_head=False
        )

    @property
    def attention_layers(self) -> int:
        """The number L of full-attention layers. Recurrent layers have no allocations."""
        return self.repeats * self.pattern.count(FULL)

    @property
    def is_large(self) -> bool:
        """Whether the model is wide enough that running it costs far more than compiling it."""
        return self.width >= _LARGE_WIDTH

    @property
    def stages(self) -> list[range]:
        """Divides the repeats of the pattern into stages, each of which is compiled as one loop.

        Much of the last layer's work is never used, but the compiler can drop it only outside a
        loop. Giving the last repeat a stage of its own means compiling it a second time, which pays
        off only in a large model.
        """
        if self.repeats > 1 and self.is_large:
            return [range(self.repeats - 1), range(self.repeats - 1, self.repeats)]
        return [range(self.repeats)]

    def unrolled(self) -> "DecoderConfig":
        """Returns the config of the same decoder with separate arrays for each layer, and no loop.

        That decoder compiles slowly but generates faster. A loop copies each layer's weights and
        cache out of the stacked arrays, which costs more than a decoding step's arithmetic.
        """
        return dataclasses.replace(self, pattern=self.pattern * self.repeats, repeats=1)


def _period(kinds: tuple[str, ...]) -> int:
    """The length of the shortest pattern that gives `kinds` when it is repeated."""
    return next(n for n in range(1, len(kinds) + 1) if kinds == kinds[:n] * (len(kinds) // n))


def read_decoder_config(text: Any, *, tied: bool) -> DecoderConfig:
    kind = require(text, "model_type", "llama", "mistral", *_QWEN2, *_QWEN3, "gemma3_text", "gpt2")
    if kind == "gpt2":
        return _read_gpt2_config(text, tied)
    hybrid, gemma = kind == "qwen3_5_text", kind == "gemma3_text"
    require(text, "use_sliding_window", False)
    require(text, "attn_output_gate", hybrid)
    depth = text.num_hidden_layers
    kinds = tuple(getattr(text, "layer_types", None) or [FULL] * depth)
    if kind == "mistral" and text.sliding_window:
        kinds = (_SLIDING,) * depth
    other = LINEAR if hybrid else _SLIDING if kind in ("mistral", "gemma3_text") else FULL
    if set(kinds) == {LINEAR} or len(kinds) != depth or set(kinds) - {FULL, other}:
        raise RoleBreakError(f"config.json sets layer_types={kinds}, which is not implemented.")
    head_width = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads

    def rotary(layer_kind: str) -> Rotary:
        rope = dict(text.rope_parameters[layer_kind] if gemma else text.rope_parameters)
        if kind in _MROPE_SECTIONS:
            rope.setdefault("mrope_section", _MROPE_SECTIONS[kind])
        return text_rotary(head_width, rope, interleaved=kind != "qwen2_5_vl_text")

    window = None
    if _SLIDING in kinds:
        layers = tuple(layer == _SLIDING for layer in kinds)
        window = WindowConfig(size=text.sliding_window, layers=layers, rotary=rotary(_SLIDING))
        kinds = (FULL,) * depth
    period = _period(kinds)
    delta = None
    if hybrid:
        delta = DeltaConfig(
            key_heads=text.linear_num_key_heads,
            value_heads=text.linear_num_value_heads,
            key_width=text.linear_key_head_dim,
            value_width=text.linear_value_head_dim,
            kernel=text.linear_conv_kernel_dim,
        )
    return DecoderConfig(
        vocabulary=text.vocab_size,
        width=text.hidden_size,
        mlp_width=text.intermediate_size,
        heads=text.num_attention_heads,
        key_heads=text.num_key_value_heads,
        head_width=head_width,
        pattern=kinds[:period],
        repeats=depth // period,
        context_length=text.max_position_embeddings,
        eps=text.rms_norm_eps,
        activation=activation_of(text, "hidden_activation" if gemma else "hidden_act"),
        rotary=rotary(FULL),
        tied=tied,
        attention_bias=kind in _QWEN2 or (kind != "mistral" and text.attention_bias),
        output_bias=kind not in _QWEN2,
        mlp_bias=getattr(text, "mlp_bias", False),
        qk_norm=gemma or kind in _QWEN3,
        output_gate=hybrid,
        delta=delta,
        window=window,
        **_gemma_options(text) if gemma else {"norm_offset": float(hybrid)},
    )


def _gemma_options(text: Any) -> dict[str, Any]:
    require(text, "attn_logit_softcapping", None)
    require(text, "final_logit_softcapping", None)
    require(text, "use_bidirectional_attention", False, None)
    return {
        "norm_offset": 1.0,
        "output_norms": True,
        "two_way_image": True,
        "embedding_scale": text.hidden_size**0.5,
        "query_scale": (text.head_dim / text.query_pre_attn_scalar) ** 0.5,
    }


def _read_gpt2_config(text: Any, tied: bool) -> DecoderConfig:
    require(text, "scale_attn_weights", True)
    require(text, "scale_attn_by_inverse_layer_idx", False)
    require(text, "add_cross_attention", False)
    return DecoderConfig(
        vocabulary=text.vocab_size,
        width=text.n_embd,
        mlp_width=text.n_inner or 4 * text.n_embd,
        heads=text.n_head,
        key_heads=text.n_head,
        head_width=text.n_embd // text.n_head,
        pattern=(FULL,),
        repeats=text.n_layer,
        context_length=text.n_positions,
        eps=text.layer_norm_epsilon,
        activation=activation_of(text, "activation_function"),
        rotary=None,
        tied=tied,
        attention_bias=True,
        mlp_bias=True,
        gated_mlp=False,
        layer_norm=True,
    )
