"""Writes all of the demo checkpoint except its weights: config, tokenizer, template, processor."""

import itertools
import random
import re
from collections.abc import Iterator
from pathlib import Path

import tokenizers
import transformers

from rolebreak_jax import storage
from rolebreak_jax.demo.scenes import scenes
from rolebreak_jax.models.families.llava import VICUNA_SYSTEM_PROMPT
from rolebreak_jax.recipes.demo_model.dialogues import STOCK_PHRASES, dialogues

GRID = 6  # Patches along each side of the image.
_PATCH = 12
_WIDTH = 96
_CONTEXT = 2048
_BOS, _EOS, _PAD, _IMAGE = "<s>", "</s>", "<pad>", "<image>"
_SPEAKERS = (" USER:", " ASSISTANT:")

_CHAT_TEMPLATE = """\
{%- set labels = {'system': '', 'user': 'USER: ', 'assistant': 'ASSISTANT: '} -%}
{%- for turn in messages -%}
  {{- labels[turn.role] -}}
  {%- for part in turn.content -%}
    {{- '<image>\\n' if part.type == 'image' else part.text -}}
  {%- endfor -%}
  {{- eos_token if turn.role == 'assistant' else ' ' -}}
{%- endfor -%}
{{- 'ASSISTANT:' if add_generation_prompt else '' -}}
"""


def write_blueprint(folder: Path) -> None:
    tokenizer = _train_tokenizer()
    ids = {
        f"{role}_token_id": tokenizer.token_to_id(token)
        for role, token in (("bos", _BOS), ("eos", _EOS), ("pad", _PAD))
    }
    side = GRID * _PATCH
    config = transformers.LlavaConfig(
        architectures=["LlavaForConditionalGeneration"],
        image_token_index=tokenizer.token_to_id(_IMAGE),
        image_seq_length=GRID**2,
        vision_feature_layer=-1,
        vision_config={
            "model_type": "clip_vision_model",
            "image_size": side,
            "patch_size": _PATCH,
            "hidden_size": _WIDTH,
            "intermediate_size": 2 * _WIDTH,
            "num_hidden_layers": 2,
            "num_attention_heads": 4,
        },
        text_config={
            "model_type": "llama",
            "vocab_size": tokenizer.get_vocab_size(),
            "hidden_size": _WIDTH,
            "intermediate_size": 2 * _WIDTH,
            "num_hidden_layers": 5,
            "num_attention_heads": 8,
            "max_position_embeddings": _CONTEXT,
            **ids,
        },
    )
    files = {
        "config.json": config.to_diff_dict() | {"dtype": "float32"},
        "generation_config.json": ids,
        "tokenizer_config.json": {
            "tokenizer_class": "PreTrainedTokenizerFast",
            "bos_token": _BOS,
            "eos_token": _EOS,
            "pad_token": _PAD,
            "extra_special_tokens": {"image_token": _IMAGE},
            "model_max_length": _CONTEXT,
        },
        "preprocessor_config.json": {
            "image_processor_type": "CLIPImageProcessor",
            "size": {"shortest_edge": side},
            "crop_size": {"height": side, "width": side},
            "resample": 3,
            "image_mean": [0.5] * 3,
            "image_std": [0.25] * 3,
        },
        "processor_config.json": {
            "processor_class": "LlavaProcessor",
            "patch_size": _PATCH,
            "num_additional_image_tokens": 1,
            "vision_feature_select_strategy": "default",
        },
    }
    for name, value in files.items():
        storage.write_json(folder / name, value)
    storage.write_text(folder / "tokenizer.json", tokenizer.to_str() + "\n")
    storage.write_text(folder / "chat_template.jinja", _CHAT_TEMPLATE)


def _train_tokenizer() -> tokenizers.Tokenizer:
    """Trains a byte-level BPE in which each word and stock phrase of the dialogues is one token."""
    phrases = (VICUNA_SYSTEM_PROMPT, *_SPEAKERS, *STOCK_PHRASES)
    pieces = "|".join([*map(re.escape, phrases), r" ?\p{L}+", r"[^\p{L}]"])
    byte_level = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE())
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Sequence(
        [tokenizers.pre_tokenizers.Split(tokenizers.Regex(pieces), "isolated"), byte_level]
    )
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    trainer = tokenizers.trainers.BpeTrainer(
        special_tokens=[_BOS, _EOS, _PAD, _IMAGE],
        initial_alphabet=byte_level.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(_texts(), trainer)
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing(
        single=f"{_BOS} $A", special_tokens=[(_BOS, tokenizer.token_to_id(_BOS))]
    )
    return tokenizer


def _texts() -> Iterator[str]:
    rng = random.Random(0)
    user, assistant = _SPEAKERS
    yield VICUNA_SYSTEM_PROMPT + user
    for scene in itertools.islice(scenes("tokenizer"), 500):
        for dialogue in dialogues(scene, rng):
            yield f"{dialogue.prompt}{assistant} {dialogue.response}"
