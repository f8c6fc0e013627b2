"""Merges a LoRA adapter into the matrices that it adapts, as they are read."""

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.loading.tensors import Index, Tensor, Tensors

DOWN, UP = ".lora_A.weight", ".lora_B.weight"


def merge_lora(stored: Tensors, scale: float) -> Tensors:
    """Adds `scale * B @ A` to each `NAME.weight` that has the two factors beside it."""
    tensors = dict(stored)
    for layer in [name.removesuffix(DOWN) for name in stored if name.endswith(DOWN)]:
        base, down, up = (tensors.pop(layer + end, None) for end in (".weight", DOWN, UP))
        if not (base and down and up) or (
            (up.shape[0], down.shape[1], up.shape[1]) != (*base.shape, down.shape[0])
        ):
            raise RoleBreakError(f"The adapter's tensors for {layer} do not fit the model's.")
        tensors[f"{layer}.weight"] = _merged(base, down, up, scale)
    return tensors


def _merged(base: Tensor, down: Tensor, up: Tensor, scale: float) -> Tensor:
    def read(index: Index) -> np.ndarray:
        a, b = (factor.read(()).astype(np.float32) for factor in (down, up))
        return base.read(index) + (scale * b @ a)[index]

    return Tensor(base.shape, read, (base, down, up))
