"""The paper's grid in miniature: small random checkpoints, on the demo's scenes."""

import json

import numpy as np
from safetensors.numpy import load_file, save_file

from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.models.loading.tokenizer import load_tokenizer
from tests.models.checkpoints import write_checkpoint

_CONFIG = """
from rolebreak_jax.configs import paper


def get_config(name):
    config = paper.get_config(name)
    config.model = {root!r} + "/models/" + name.rpartition("_")[0]
    config.annotations = tuple({annotations!r}[config.benchmark])
    config.update(images={images!r}, dtype="float32", max_new_tokens=12, seeds=(42,))
    if name not in {thorough!r}:
        config.update(methods=("role_break", "avg_prob"), only=("roles",))
    return config
"""
_OBJECTS = ("man", "dog", "cat", "bus", "apple")


def _make_it_name_objects(folder):
    """A random model's captions would name no object, so all other logits are shrunk."""
    tokenizer = load_tokenizer(folder)
    words = {prefix + word for word in _OBJECTS for prefix in "▁Ġ"}
    kept = [index for token, index in tokenizer.get_vocab().items() if token in words]
    assert len(kept) == len(_OBJECTS)
    files = json.loads((folder / "model.safetensors.index.json").read_text())["weight_map"]
    (name,) = [name for name in files if name.endswith("lm_head.weight")]
    tensors = load_file(folder / files[name])
    scales = np.where(np.isin(np.arange(len(tensors[name])), kept), 1, 0.01)
    tensors[name] = tensors[name] * scales[:, None].astype(np.float32)
    save_file(tensors, folder / files[name], {"format": "pt"})


def write_small_grid(root, models, images, thorough=()):
    """Writes checkpoints named as the paper's models, and data. Returns the grid's config file.

    The pairs named in `thorough` get every method and analysis, and the others only a few.
    """
    for seed, model in enumerate(models):
        family = "llava" if model.startswith("llava") else model
        folder, shallow = root / "models" / model, {"num_hidden_layers": 2}
        if not folder.exists():
            _make_it_name_objects(write_checkpoint(folder, family, seed=seed, text=shallow))
    files = write_datasets(root / "data", questions=images, captions=images)
    path = root / "small_grid.py"
    path.write_text(_CONFIG.format(root=str(root), thorough=list(thorough), **vars(files)))
    return path
