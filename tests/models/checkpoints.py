"""Small checkpoints of every family with every parameter random, written by transformers.

A freshly initialised model attends almost uniformly and has unit norms, so it would agree with a
port that had the wrong rotary layout. These do not.
"""

import io
import itertools
import json
import shutil

import numpy as np
import safetensors.numpy
import sentencepiece
import tokenizers
import torch
import transformers
from PIL import Image

from rolebreak_jax.models.loading.tokenizer import load_tokenizer
from tests.models import later_families
from tests.models.later_families import LATER

FAMILIES = ("llava", "qwen3_vl", "qwen3_5", "instructblip", "minigpt4", "llama", "qwen3")
VISUAL = FAMILIES[:5]
CORPUS = [
    "Is there a dog in the image? Yes No Is there an apple in the image? Yes, there is. No.",
    "Describe this image. A man rides a red bus past a cat, two chairs and a dining table.",
    "Answer the question using a single word or phrase. USER: ASSISTANT: ###Human ###Assistant",
    "Yes",
    "No",
] * 8
LLAVA_TEMPLATE = (
    "{% for m in messages %}{{ 'USER: ' if m.role == 'user' }}{% for c in m.content %}"
    "{{ '<image>\n' if c.type == 'image' else c.text + ' ' }}{% endfor %}{% endfor %}ASSISTANT:"
)
CHAT_TEMPLATE = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\n' }}"
    "{% if m.content is string %}{{ m.content }}{% else %}{% for c in m.content %}"
    "{{ '<|vision_start|><|image_pad|><|vision_end|>' if c.type == 'image' else c.text }}"
    "{% endfor %}{% endif %}{{ '<|im_end|>\n' }}{% endfor %}{{ '<|im_start|>assistant\n' }}"
)
QWEN_IMAGE = "<|vision_start|><|image_pad|><|vision_end|>"
QWEN_CONTROLS = ["endoftext", "im_start", "im_end", "vision_start", "vision_end", "image_pad"]
DECODER = {
    "hidden_size": 48,
    "intermediate_size": 80,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "max_position_embeddings": 1024,
}
TOWER = {
    "hidden_size": 32,
    "intermediate_size": 40,
    "num_hidden_layers": 3,
    "image_size": 56,
    "patch_size": 14,
}
QFORMER = {"hidden_size": 24, "intermediate_size": 40, "num_hidden_layers": 4}
REAL_FOLDERS = {
    "llava": "llava-1.5-7b-hf",
    "qwen3_vl": "qwen3-vl-8b-instruct",
    "qwen3_5": "qwen3.5-9b",
    "instructblip": "instructblip-vicuna-7b",
    "minigpt4": "minigpt4-7b/vicuna-7b-delta-v0",
} | {name: folder for name, (_, folder) in LATER.items()}


def picture(seed, width=90, height=60):
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 7, 3), np.uint8)
    return Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC)


def randomise(network, seed):
    generator = torch.Generator().manual_seed(seed)
    for name, param in network.named_parameters():
        noise = torch.randn(param.shape, generator=generator)
        if ("norm" in name.lower() or ".ln_" in name) and name.endswith("weight"):
            param.data = param.data + 0.3 * noise
        elif param.ndim == 1:
            param.data = 0.3 * noise - 2 * name.endswith("A_log")  # A long memory hides nothing.
        else:
            is_table = ("embed" in name and "patch" not in name) or name[-10:-7] in ("wte", "wpe")
            param.data = noise * (0.5 if is_table else 1.3 * param[0].numel() ** -0.5)
    return network


def write_sentencepiece(folder):
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=model,
        model_type="bpe",
        vocab_size=440,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
    )
    (folder / "tokenizer.model").write_bytes(model.getvalue())


def _llama_tokenizer(folder, family):
    write_sentencepiece(folder)
    bos = "</s>" if family == "instructblip" else "<s>"
    tokenizer = transformers.LlamaTokenizer.from_pretrained(
        folder, bos_token=bos, add_bos_token=True
    )
    if family != "minigpt4":
        tokenizer.add_tokens(["<image>"], special_tokens=True)
    tokenizer.chat_template = LLAVA_TEMPLATE if "llava" in family else None
    return tokenizer


def _byte_tokenizer(family=""):
    image, named = later_families.IMAGE_TOKENS.get(family, (QWEN_IMAGE, {}))
    backend = tokenizers.ByteLevelBPETokenizer()
    controls = [f"<|{name}|>" for name in QWEN_CONTROLS]
    backend.train_from_iterator(CORPUS, 400, special_tokens=controls, show_progress=False)
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer.from_str(backend.to_str()),
        eos_token="<|im_end|>",
        chat_template=CHAT_TEMPLATE.replace(QWEN_IMAGE, image),
        extra_special_tokens=named,
    )


def _write_own_tokenizer(folder, family):
    is_llama = family.startswith(("llava", "instructblip", "minigpt4"))
    tokenizer = _llama_tokenizer(folder, family) if is_llama else _byte_tokenizer(family)
    tokenizer.save_pretrained(folder)
    if settings := later_families.PROCESSOR_SETTINGS.get(family):
        (folder / "processor_config.json").write_text(json.dumps(settings))
    if family == "instructblip":
        letters = "abcdefghijklmnopqrstuvwxyz"
        words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "is", "there", "the", "image", "?"]
        (folder / "qformer_tokenizer").mkdir()
        pieces = [*words, *letters, *(f"##{letter}" for letter in letters)]
        (folder / "qformer_tokenizer" / "vocab.txt").write_text("\n".join(pieces))


def copy_real_files(folder, family, shared):
    """The real small files, but for the weight index."""
    source = shared / "checkpoints" / REAL_FOLDERS[family]
    shutil.copytree(
        source,
        folder,
        dirs_exist_ok=True,
        copy_function=shutil.copyfile,
        ignore=shutil.ignore_patterns("*.index.json"),
    )
    for path in (folder, *folder.glob("*/")):
        path.chmod(0o755)
    if family in ("qwen2_5_vl", "internvl"):
        for name in ("vocab.json", "merges.txt"):
            shutil.copyfile(source.parent / REAL_FOLDERS["qwen3_vl"] / name, folder / name)
    if family == "llava_next":
        shutil.copyfile(
            source.parent / REAL_FOLDERS["llava"] / "tokenizer.model", folder / "tokenizer.model"
        )
    if family == "gemma3":
        # Its vocabulary is not among the files. This one spells text letter by letter, but has the
        # control tokens, and the runs of line breaks, at their real ids.
        added = json.loads((source / "tokenizer_config.json").read_text())["added_tokens_decoder"]
        spare = itertools.chain(
            ["▁", *map(chr, range(33, 127))],
            (f"<0x{byte:02X}>" for byte in range(256)),
            (f"filler{i}" for i in itertools.count()),
        )
        tokens = [
            added[str(i)]["content"] if str(i) in added else next(spare) for i in range(262144)
        ]
        (folder / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(tokens)}))
        (folder / "merges.txt").write_text("")
    if family == "qwen3_5":
        # Its vocab.json is not among the files. Up to id 95,633, which covers English, a token's
        # id is 256 plus its merge's line; fillers keep the control tokens at their real ids.
        tokens = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
        merges = (source / "merges.txt").read_text("utf-8").split("\n")[: 95634 - 256]
        tokens += [merge.replace(" ", "") for merge in merges]
        tokens += [f"filler{i}" for i in range(len(tokens), 248044)]
        (folder / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(tokens)}))
        (folder / "merges.txt").write_text("\n".join(merges), "utf-8")


def _qwen_config(family, text, token_id):
    vision = {
        "depth": 4,
        "hidden_size": 32,
        "intermediate_size": 40,
        "num_heads": 2,
        "out_hidden_size": 48,
        "num_position_embeddings": 25,
    }
    rope = {"rope_type": "default", "rope_theta": 500.0, "mrope_interleaved": True}
    if family == "qwen3_vl":
        vision["deepstack_visual_indexes"] = [0, 2]
        text["rope_parameters"] = rope | {"mrope_section": [4, 2, 2]}
    else:
        text |= {
            "num_hidden_layers": 6,
            "layer_types": ["linear_attention", "linear_attention", "full_attention"] * 2,
            "linear_num_key_heads": 2,
            "linear_num_value_heads": 4,
            "linear_key_head_dim": 8,
            "linear_value_head_dim": 12,
            "rope_parameters": rope | {"mrope_section": [2, 1, 1], "partial_rotary_factor": 0.5},
        }
    return {
        "text_config": text,
        "vision_config": vision,
        "image_token_id": token_id("<|image_pad|>"),
        "vision_start_token_id": token_id("<|vision_start|>"),
        "vision_end_token_id": token_id("<|vision_end|>"),
    }


def _config_and_processor(family, tokenizer, text_changes):
    token_id = tokenizer.convert_tokens_to_ids
    text = DECODER | {"vocab_size": len(tokenizer) + 3, "eos_token_id": tokenizer.eos_token_id}
    text |= {"bos_token_id": tokenizer.bos_token_id} | text_changes
    llama = {"text_config": text | {"model_type": "llama"}}
    if family in ("llama", "qwen2", "qwen3"):
        return text, None
    if family == "qwen3_5_text":
        return _qwen_config(family, text, token_id)["text_config"], None
    if family in LATER:
        return later_families.config_and_processor(family, text, token_id)
    if family == "llava":
        vision = TOWER | {"model_type": "clip_vision_model", "num_attention_heads": 4}
        config = llama | {"vision_config": vision, "image_token_index": token_id("<image>")}
        return config, transformers.CLIPImageProcessorPil(size={"shortest_edge": 56}, crop_size=56)
    if family in ("qwen3_vl", "qwen3_5"):
        areas = {"shortest_edge": 64 * 64, "longest_edge": 320 * 320}
        processor = transformers.Qwen2VLImageProcessorPil(size=areas, patch_size=16)
        return _qwen_config(family, text, token_id), processor
    config = llama | {"vision_config": TOWER, "qformer_config": QFORMER, "num_query_tokens": 6}
    config["image_token_index"] = 0 if family == "minigpt4" else token_id("<image>")
    config |= {"rolebreak_family": "minigpt4"} if family == "minigpt4" else {}
    return config, transformers.BlipImageProcessorPil(size={"height": 56, "width": 56})


def write_gpt2(folder, seed=0, **changes):
    """A base model: it has no chat template."""
    backend = tokenizers.ByteLevelBPETokenizer()
    backend.train_from_iterator(CORPUS, 400, special_tokens=["<|endoftext|>"], show_progress=False)
    own = tokenizers.Tokenizer.from_str(backend.to_str())
    transformers.GPT2Tokenizer(tokenizer_object=own).save_pretrained(folder)
    sizes = {"n_embd": 48, "n_head": 4, "n_layer": 3, "n_positions": 256, "vocab_size": 400}
    config = transformers.GPT2Config(**sizes | changes, bos_token_id=0, eos_token_id=0)
    randomise(transformers.GPT2LMHeadModel(config), seed).save_pretrained(folder)
    return folder


def write_frozen_parts(folder, seed=0):
    """The photograph model's two frozen parts, as its config.json names them."""
    config = transformers.Dinov2Config(
        hidden_size=32, num_hidden_layers=2, num_attention_heads=4, image_size=98, patch_size=14
    )
    randomise(transformers.Dinov2Model(config), seed).save_pretrained(folder / "tower")
    transformers.BitImageProcessorPil().save_pretrained(folder / "tower")
    return {"tower": str(folder / "tower"), "decoder": str(write_gpt2(folder / "decoder", seed))}


def write_builtin(folder, seed=0):
    sizes = {"image_size": 56, "cells_across": 2, "lora_rank": 3}
    fields = {"model_type": "builtin", "objects": ["cat", "dog", "bus"], "lora_scale": 0.7}
    config = fields | sizes | write_frozen_parts(folder, seed)
    (folder / "config.json").write_text(json.dumps(config))
    shapes, layers = {}, {"head.local": (3, 32), "head.whole": (3, 32)}
    for name, shape in (layers | {"projector": (48, 35)}).items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    matrices = {f"self_attn.{part}_proj": (48, 48) for part in "qkvo"}
    matrices |= {"mlp.up_proj": (192, 48), "mlp.down_proj": (48, 192)}
    for layer, (name, (outputs, inputs)) in itertools.product(range(3), matrices.items()):
        stem = f"model.layers.{layer}.{name}.lora_"
        shapes |= {f"{stem}A.weight": (3, inputs), f"{stem}B.weight": (outputs, 3)}
    rng = np.random.default_rng(seed)
    tensors = {name: rng.normal(0, 0.2, shape).astype(np.float16) for name, shape in shapes.items()}
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    return folder


def write_checkpoint(folder, family, *, shared=None, seed=0, text=None, **changes):
    """With `shared`, the checkpoint has the family's real tokenizer and template."""
    folder.mkdir(parents=True, exist_ok=True)
    if family == "gpt2":
        return write_gpt2(folder, seed, **changes)
    if family == "builtin":
        return write_builtin(folder, seed)
    if shared is None:
        _write_own_tokenizer(folder, family)
    else:
        copy_real_files(folder, family, shared)
    tokenizer = load_tokenizer(folder)
    fields, processor = _config_and_processor(family, tokenizer, text or {})
    kind = "blip-2" if family == "minigpt4" else LATER.get(family, [family])[0]
    config = transformers.AutoConfig.for_model(kind, **json.loads(json.dumps(fields | changes)))
    if processor is None:
        network = transformers.AutoModelForCausalLM.from_config(config)
    else:
        network = transformers.AutoModelForImageTextToText.from_config(config)
        processor.save_pretrained(folder)
    randomise(network, seed).save_pretrained(folder, max_shard_size="200KB")
    return folder
