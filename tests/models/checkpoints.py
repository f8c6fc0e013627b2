"""Small checkpoints of every family with every parameter random, written by transformers.

A freshly initialised model attends almost uniformly and has unit norms, so it would agree with a
port that had the wrong rotary layout. These do not.
"""

import itertools
import json
import shutil

import numpy as np
import safetensors.numpy
import tokenizers
import torch
import transformers
from PIL import Image

from rolebreak_jax.models.testing import configs
from rolebreak_jax.models.testing.vocabularies import write_tokenizer
from tests.models.other_families import OTHER_FAMILIES

FAMILIES = ("llava", "qwen3_vl", "qwen3_5", "instructblip", "minigpt4", "llama", "qwen3")
VISUAL = FAMILIES[:5]
REAL_FOLDERS = {
    "llava": "llava-1.5-7b-hf",
    "qwen3_vl": "qwen3-vl-8b-instruct",
    "qwen3_5": "qwen3.5-9b",
    "instructblip": "instructblip-vicuna-7b",
    "minigpt4": "minigpt4-7b/vicuna-7b-delta-v0",
} | {name: folder for name, (_, folder) in OTHER_FAMILIES.items()}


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


def write_frozen_parts(folder, seed=0):
    """The photograph model's two frozen parts, as its config.json names them."""
    config, processor = configs.config_and_processor(folder, "dinov2")
    randomise(transformers.Dinov2Model(config), seed).save_pretrained(folder / "tower")
    processor.save_pretrained(folder / "tower")
    decoder = write_checkpoint(folder / "decoder", "gpt2", seed=seed)
    return {"tower": str(folder / "tower"), "decoder": str(decoder)}


def write_builtin(folder, seed=0):
    config = configs.BUILTIN | write_frozen_parts(folder, seed)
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
    if family == "builtin":
        return write_builtin(folder, seed)
    if shared is None or family == "gpt2":
        write_tokenizer(folder, family)
    else:
        copy_real_files(folder, family, shared)
    config, processor = configs.config_and_processor(folder, family, text, **changes)
    if processor is None:
        network = transformers.AutoModelForCausalLM.from_config(config)
    else:
        network = transformers.AutoModelForImageTextToText.from_config(config)
        processor.save_pretrained(folder)
    sharding = {} if family == "gpt2" else {"max_shard_size": "200KB"}
    randomise(network, seed).save_pretrained(folder, **sharding)
    return folder
