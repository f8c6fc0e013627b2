"""MiniGPT-4's pieces are cut from a small BLIP-2 under their released names, then reassembled."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
import transformers

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.convert import convert_minigpt4
from tests.models.checkpoints import picture, write_checkpoint


def eva_file(tower):
    pieces = {
        "cls_token": tower.embeddings.class_embedding,
        "pos_embed": tower.embeddings.position_embedding,
        "patch_embed.proj.weight": tower.embeddings.patch_embedding.weight,
        "patch_embed.proj.bias": tower.embeddings.patch_embedding.bias,
        "head.weight": torch.ones(2, 2),
    }
    for n, block in enumerate(tower.encoder.layers):
        query, _, value = block.self_attn.qkv.bias.chunk(3)
        own = {
            "attn.q_bias": query,
            "attn.v_bias": value,
            "attn.qkv.weight": block.self_attn.qkv.weight,
        }
        modules = {
            "norm1": block.layer_norm1,
            "norm2": block.layer_norm2,
            "attn.proj": block.self_attn.projection,
            "mlp": block.mlp,
        }
        own |= {
            f"{m}.{k}": v for m, module in modules.items() for k, v in module.state_dict().items()
        }
        pieces |= {f"blocks.{n}.{name}": tensor for name, tensor in own.items()}
    return {name: tensor.detach().clone() for name, tensor in pieces.items()}


def qformer_file(network):
    pieces = {"query_tokens": network.query_tokens.detach(), "t5_proj.weight": torch.ones(2, 2)}
    pieces |= network.vision_model.post_layernorm.state_dict(prefix="ln_vision.")
    pieces |= network.qformer.layernorm.state_dict(prefix="Qformer.bert.embeddings.LayerNorm.")
    for name, tensor in network.qformer.encoder.state_dict(prefix="Qformer.bert.encoder.").items():
        pieces[re.sub(r"attention\.attention\.", "attention.self.", name)] = tensor
    return {"model": pieces}


@pytest.fixture(scope="module")
def pieces(tmp_path_factory):
    root = tmp_path_factory.mktemp("pieces")
    whole = write_checkpoint(root / "whole", "minigpt4")
    network = transformers.Blip2ForConditionalGeneration.from_pretrained(whole)
    torch.save(eva_file(network.vision_model), root / "eva.pth")
    torch.save(qformer_file(network), root / "qformer.pth")
    projection = network.language_projection.state_dict(prefix="llama_proj.")
    torch.save({"model": projection, "config": {"run": {"seed": 1}}, "epoch": 4}, root / "proj.pth")

    network.language_model.config.save_pretrained(root / "vicuna")
    torch.save(network.language_model.state_dict(), root / "vicuna/pytorch_model.bin")
    (root / "vicuna/tokenizer.model").write_bytes((whole / "tokenizer.model").read_bytes())

    # As on the hub, with a projection into T5 that must not be taken, and an unneeded shard.
    (root / "blip2").mkdir()
    first = {k: v for k, v in network.state_dict().items() if not k.startswith("language_model")}
    first["language_projection.weight"] = torch.zeros_like(first["language_projection.weight"])
    torch.save(first, root / "blip2/first.bin")
    shards = dict.fromkeys(first, "first.bin") | {"language_model.shared.weight": "absent.bin"}
    (root / "blip2/pytorch_model.bin.index.json").write_text(json.dumps({"weight_map": shards}))
    config = {"text_config": {"model_type": "t5", "d_model": 4096}}
    (root / "blip2/config.json").write_text(json.dumps(config))
    return root


def arguments(root, **changes):
    files = {
        "llm": "vicuna",
        "projection": "proj.pth",
        "vision": "eva.pth",
        "qformer": "qformer.pth",
    }
    return {flag: str(root / name) for flag, name in (files | changes).items() if name}


@pytest.mark.parametrize("changes", [{}, {"blip2": "blip2", "vision": None, "qformer": None}])
def test_the_assembled_model_equals_the_one_that_was_cut_up(pieces, tmp_path, changes):
    convert_minigpt4(tmp_path / "out", **arguments(pieces, **changes))
    ours, whole = (
        rb.trace(rb.load_model(folder), picture(0), "Is there a dog?", "Yes, a dog.")
        for folder in (tmp_path / "out", pieces / "whole")
    )
    np.testing.assert_array_equal(ours.token_ids, whole.token_ids)
    # EVA's file has no key bias, which shifts all of a row's scores alike and so changes nothing.
    np.testing.assert_allclose(ours.allocations, whole.allocations, atol=1e-5)
    _, report = transformers.Blip2ForConditionalGeneration.from_pretrained(
        tmp_path / "out", output_loading_info=True
    )
    assert not any(report.values())


class NotATensor:
    pass


def test_bad_pieces_are_named_and_leave_nothing(pieces, tmp_path):
    torch.save({"model": NotATensor()}, pieces / "object.pth")
    wide = {"llama_proj.weight": torch.ones(60, 24), "llama_proj.bias": torch.ones(60)}
    torch.save({"model": wide}, pieces / "13b.pth")
    (pieces / "short.pth").write_bytes((pieces / "eva.pth").read_bytes()[:500])
    for changes, message in [
        ({"projection": "object.pth"}, "object.pth is not a plain file of tensors"),
        ({"projection": "13b.pth"}, r"language_projection.weight is \[60, 24\], not \[48, 24\]"),
        ({"projection": "eva.pth"}, "has no llama_proj"),
        ({"vision": "short.pth"}, "short.pth: it is cut short"),
        ({"vision": "qformer.pth", "qformer": "eva.pth"}, "in the right flags"),
        ({"qformer": None}, "either --blip2, or both"),
        ({"blip2": "whole", "vision": None, "qformer": None}, "not Salesforce/blip2-flan-t5-xxl"),
        ({"llm": "whole"}, "not a merged Vicuna"),
    ]:
        with pytest.raises(RoleBreakError, match=message):
            convert_minigpt4(tmp_path / "out", **arguments(pieces, **changes))
        assert not list(tmp_path.iterdir())
    with pytest.raises(RoleBreakError, match="exists already"):
        convert_minigpt4(pieces, **arguments(pieces))


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("llm", {"rms_norm_eps": 1e-5, "max_position_embeddings": 4096}, r"is Vicuna v1\.5"),
        ("vicuna-7b-v1.3", {}, "is a Vicuna v1"),
    ],
)
def test_a_later_vicuna_is_not_taken_for_v0(pieces, tmp_path, name, fields, message):
    config = shutil.copytree(pieces / "vicuna", tmp_path / name) / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | fields))
    with pytest.raises(RoleBreakError, match=f"{message}.*Use Vision-CAIR/vicuna-7b"):
        convert_minigpt4(tmp_path / "out", **arguments(pieces, llm=config.parent))
