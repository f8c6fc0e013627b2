"""Assembles MiniGPT-4's released pieces into one safetensors folder in BLIP-2's layout."""

import pickle
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import huggingface_hub

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.interop.reference import import_torch
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.weights import Rules, expected_shapes, rewrite
from rolebreak_jax.models.model import Model, checkpoint_naming, read_family

Piece = dict[str, Any]  # Torch tensors by name. They are memory-mapped, not read into memory.

_EVA_RULES: Rules = (
    (r"^cls_token", "embeddings.class_embedding"),
    (r"^pos_embed", "embeddings.position_embedding"),
    (r"^patch_embed\.proj", "embeddings.patch_embedding"),
    (r"^blocks", "encoder.layers"),
    (r"\.norm(\d)", r".layer_norm\1"),
    (r"\.attn\.proj\.", ".attn.projection."),
    (r"\.attn\.", ".self_attn."),
    (r"^", "vision_model."),
)
_QFORMER_RULES: Rules = (
    (r"^ln_vision", "vision_model.post_layernorm"),
    (r"^Qformer\.bert\.embeddings\.LayerNorm", "qformer.layernorm"),
    (r"^Qformer\.bert", "qformer"),
    (r"\.self\.", ".attention."),
)
# BLIP-2's own `language_projection` is left out. It has the right shape, but was trained for T5.
_FROM_BLIP2 = ("vision_model.", "qformer.", "query_tokens")
_TOWER_BLOCKS = 39  # EVA's file may hold a fortieth, which BLIP-2 does not run.

_PREPROCESSOR = {
    "image_processor_type": "BlipImageProcessor",
    "image_mean": [0.48145466, 0.4578275, 0.40821073],
    "image_std": [0.26862954, 0.26130258, 0.27577711],
    "resample": 3,
}
# The tokenizer's config is not copied, because some copies of Vicuna v0 name the wrong special
# tokens.
_TOKENIZER = {
    "tokenizer_class": "LlamaTokenizer",
    "add_bos_token": True,
    "bos_token": "<s>",
    "eos_token": "</s>",
    "unk_token": "<unk>",
}


def convert_minigpt4(
    output: storage.PathLike,
    *,
    llm: str,
    projection: str,
    blip2: str | None = None,
    vision: str | None = None,
    qformer: str | None = None,
) -> None:
    """Writes a MiniGPT-4 folder that `load_model` can read.

    Args:
      output: The folder to create. It must not exist yet, or be empty.
      llm: The folder or hub id of Vicuna v0, with its delta already applied.
      projection: MiniGPT-4's own checkpoint, which holds only its projection layer.
      blip2: The folder or hub id of BLIP-2, from which the tower and the Q-Former are taken.
      vision: The tower's original file. Give it with `qformer`, in place of `blip2`.
      qformer: The Q-Former's original file.
    """
    import_torch("Converting .pth and .bin files")
    target = Path(output).expanduser()
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise RoleBreakError(f"{target} exists already. Choose another --output.")
    if (bool(blip2), bool(vision), bool(qformer)) not in (
        (True, False, False),
        (False, True, True),
    ):
        raise RoleBreakError("Give either --blip2, or both --vision and --qformer.")
    language = ModelFiles(llm)
    text_config = storage.read_json(language.folder / "config.json")
    if (
        text_config.get("model_type") != "llama"
        or language.is_adapter
        or "delta" in language.name.lower()
    ):
        raise RoleBreakError(
            f"{llm} is not a merged Vicuna v0. Use Vision-CAIR/vicuna-7b, or apply the delta to "
            "LLaMA first."
        )
    _refuse_later_vicuna(language.name, text_config)
    tensors = _projection(projection)
    tensors |= (
        _blip2(blip2) if blip2 else _tower(str(vision)) | _renamed(str(qformer), _QFORMER_RULES)
    )
    tensors |= {f"language_model.{k}": v for k, v in _checkpoint(language, ("",)).items()}
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".convert-") as scratch:
            _write(Path(scratch) / "model", tensors, text_config, language.folder)
            (Path(scratch) / "model").replace(target)
    except OSError as error:
        raise RoleBreakError(f"Cannot write {target}: {error.strerror or error}.") from error


def _refuse_later_vicuna(name: str, config: dict[str, Any]) -> None:
    """Later Vicunas have v0's shapes, but MiniGPT-4's projection means nothing to them."""
    # v1.5 is a Llama 2, which its settings show. Only their names give v1.1 and v1.3 away.
    is_llama2 = config.get("rms_norm_eps", 1e-6) != 1e-6
    is_llama2 |= config.get("max_position_embeddings", 2048) > 2048
    names = f"{name} {Path(str(config.get('_name_or_path'))).name}"
    if is_llama2 or re.search(r"vicuna\S*v1\.\d", names, re.IGNORECASE):
        kind = "Vicuna v1.5, or another model after LLaMA 1" if is_llama2 else "a Vicuna v1"
        raise RoleBreakError(
            f"{name} is {kind}, but MiniGPT-4's projection was trained for Vicuna v0. Use "
            "Vision-CAIR/vicuna-7b."
        )


def _write(folder: Path, tensors: Piece, text_config: dict[str, Any], llm: Path) -> None:
    import safetensors.torch

    config = _config(tensors, text_config)
    side = config["vision_config"]["image_size"]
    storage.write_json(folder / "config.json", config)
    size = {"size": {"height": side, "width": side}}
    storage.write_json(folder / "preprocessor_config.json", _PREPROCESSOR | size)
    storage.write_json(folder / "tokenizer_config.json", _TOKENIZER)
    if not (llm / "tokenizer.model").exists():
        raise RoleBreakError(f"{llm / 'tokenizer.model'} is missing.")
    shutil.copyfile(llm / "tokenizer.model", folder / "tokenizer.model")

    family = read_family(ModelFiles(folder), {})
    expected = expected_shapes(family.network, checkpoint_naming(family))
    if missing := expected.keys() - tensors.keys():
        raise RoleBreakError(f"The pieces lack these tensors: {some_of(sorted(missing))}.")
    if wrong := [name for name, shape in expected.items() if tuple(tensors[name].shape) != shape]:
        found = (f"{k} is {list(tensors[k].shape)}, not {list(expected[k])}" for k in wrong)
        raise RoleBreakError(f"The pieces do not belong together: {some_of(found, 3)}.")
    shards = huggingface_hub.split_torch_state_dict_into_shards(
        {name: tensors[name] for name in expected}, max_shard_size="2GB"
    )
    for file, names in shards.filename_to_tensors.items():
        shard = {name: tensors[name].contiguous().clone() for name in names}
        safetensors.torch.save_file(shard, folder / file, {"format": "pt"})
    if shards.is_sharded:
        index = {"metadata": shards.metadata, "weight_map": shards.tensor_to_filename}
        storage.write_json(folder / "model.safetensors.index.json", index)
    Model(folder, "float32", {})  # Checks the finished folder as `load_model` will.


def _config(tensors: Piece, text_config: dict[str, Any]) -> dict[str, Any]:
    """Builds config.json from the tensors' shapes.

    The numbers of heads cannot be read from shapes, so they are left at BLIP-2's defaults.
    """

    def shape(name: str) -> Any:
        if name not in tensors:
            raise RoleBreakError(f"The pieces lack {name}. Are the files given in the right flags?")
        return tensors[name].shape

    def depth(stack: str) -> int:
        return 1 + max(int(m[1]) for name in tensors if (m := re.match(rf"{stack}\.(\d+)", name)))

    tower_width, _, patch, _ = shape("vision_model.embeddings.patch_embedding.weight")
    patches = shape("vision_model.embeddings.position_embedding")[1] - 1
    _, queries, width = shape("query_tokens")
    return {
        "model_type": "blip-2",
        "architectures": ["Blip2ForConditionalGeneration"],
        "rolebreak_family": "minigpt4",
        "num_query_tokens": queries,
        "image_token_index": 0,
        "tie_word_embeddings": False,
        "vision_config": {
            "hidden_size": tower_width,
            "intermediate_size": shape("vision_model.encoder.layers.0.mlp.fc1.bias")[0],
            "num_hidden_layers": min(depth("vision_model.encoder.layers"), _TOWER_BLOCKS),
            "patch_size": patch,
            "image_size": patch * round(patches**0.5),
        },
        "qformer_config": {
            "hidden_size": width,
            "intermediate_size": shape("qformer.encoder.layer.0.intermediate_query.dense.bias")[0],
            "num_hidden_layers": depth("qformer.encoder.layer"),
        },
        "text_config": {k: v for k, v in text_config.items() if k != "_name_or_path"}
        | {"bos_token_id": 1, "eos_token_id": 2, "pad_token_id": None},
    }


def _read(path: storage.PathLike) -> Piece:
    import safetensors.torch
    import torch

    file = Path(path).expanduser()
    try:
        if file.suffix == ".safetensors":
            return safetensors.torch.load_file(file)
        with file.open("rb") as opened:
            is_zip = opened.read(2) == b"PK"  # Torch's older format cannot be mapped.
        content = torch.load(file, map_location="cpu", weights_only=True, mmap=is_zip)
    except pickle.UnpicklingError as error:
        raise RoleBreakError(
            f"{file} is not a plain file of tensors. Loading it could run code, so it is refused."
        ) from error
    except (OSError, RuntimeError, EOFError, safetensors.SafetensorError) as error:
        reason = getattr(error, "strerror", None) or "it is cut short or damaged"
        raise RoleBreakError(f"Cannot read {file}: {reason}.") from error
    if not isinstance(content, dict):
        raise RoleBreakError(f"{file} does not hold named tensors.")
    return content.get("model", content)


def _renamed(path: str, rules: Rules) -> Piece:
    return {rewrite(name, rules): tensor for name, tensor in _read(path).items()}


def _tower(path: str) -> Piece:
    import torch

    tensors = _renamed(path, _EVA_RULES)
    for name in [name for name in tensors if name.endswith(".q_bias")]:
        query, value = tensors[name], tensors.get(name.replace("q_bias", "v_bias"))
        if value is not None:  # EVA's keys have no bias.
            tensors[name.replace("q_bias", "qkv.bias")] = torch.cat([query, 0 * query, value])
    return tensors


def _projection(path: str) -> Piece:
    tensors = _read(path)
    if not {"llama_proj.weight", "llama_proj.bias"} <= tensors.keys():
        raise RoleBreakError(f"{path} has no llama_proj. Give prerained_minigpt4_7b.pth.")
    return {f"language_projection.{k}": tensors[f"llama_proj.{k}"] for k in ("weight", "bias")}


def _blip2(name: str) -> Piece:
    files = ModelFiles(name)
    text = storage.read_json(files.folder / "config.json").get("text_config") or {}
    if (text.get("model_type"), text.get("d_model")) != ("t5", 4096):
        raise RoleBreakError(
            f"{name} is not Salesforce/blip2-flan-t5-xxl. The Q-Formers of the other BLIP-2 "
            "models have the same shapes, but MiniGPT-4 was not trained with them."
        )
    return _checkpoint(files, _FROM_BLIP2)


def _checkpoint(files: ModelFiles, prefixes: tuple[str, ...]) -> Piece:
    """Returns the tensors whose names have one of `prefixes`, fetching only the shards needed."""
    formats = ("model.safetensors", "pytorch_model.bin")
    names = [next((name for name in formats if files.has(name)), formats[0])]
    for index in (f"{name}.index.json" for name in reversed(formats)):
        if (files.folder / index).exists():
            shards = files.weight_map(index)
            names = sorted({shards[name] for name in shards if name.startswith(prefixes)})
    pieces = map(_read, files.fetch(names))
    return {k: v for piece in pieces for k, v in piece.items() if k.startswith(prefixes)}
