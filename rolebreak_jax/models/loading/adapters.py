"""Merges a LoRA adapter into the matrices that it adapts, as they are read."""

import math

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.loading.tensors import Index, Tensor, Tensors

DOWN, UP = ".lora_A.weight", ".lora_B.weight"


def merge_lora(stored: Tensors, scale: float) -> Tensors:
    """Adds `scale * B @ A` to each `NAME.weight` that has the two factors beside it."""
    tensors = dict(stored)
    for layer in [name.removesuffix(DOWN) for name in stored if name.endswith(DOWN)]:
        base, down, up = (tensors.pop(layer + end, None) for end in (".weight", DOWN, UP))
        tensors[f"{layer}.weight"] = with_lora(layer, base, down, up, scale)
    return tensors


def with_lora(
    layer: str,
    base: Tensor | None,
    down: Tensor | None,
    up: Tensor | None,
    scale: float,
    *,
    transposed: bool = False,
    magnitude: Tensor | None = None,
) -> Tensor:
    """Returns the tensor `base + scale * up @ down`, which is computed when it is read.

    Args:
      layer: The layer's name, for error messages.
      base: [outputs, inputs], or a convolution's kernel [outputs, inputs, ...].
      down: LoRA's A [rank, inputs, ...].
      up: LoRA's B [outputs, rank], with further axes of size 1 for a convolution.
      scale: The factor of the change.
      transposed: Whether `base` is [inputs, outputs], as an embedding table is.
      magnitude: For DoRA, the length [outputs] to which each output's weights are then scaled.
    """
    if not (base and down and up) or min(len(down.shape), len(up.shape)) < 2:
        raise RoleBreakError(f"The adapter's tensors for {layer} are incomplete.")
    shape = base.shape[::-1] if transposed else base.shape
    outputs, rank = up.shape[0], down.shape[0]
    if (outputs, *down.shape[1:]) != shape or (
        math.prod(up.shape[1:]) != rank or (magnitude and math.prod(magnitude.shape) != outputs)
    ):
        raise RoleBreakError(
            f"The adapter's tensors for {layer} do not fit the model's: A is {list(down.shape)} "
            f"and B is {list(up.shape)}, for a weight of {list(base.shape)}."
        )

    def read(index: Index) -> np.ndarray:
        a, b = (f.read(()).astype(np.float32).reshape(f.shape[0], -1) for f in (down, up))
        merged, stored = scale * b @ a, base.read(())
        merged += (stored.T if transposed else stored).reshape(outputs, -1)
        if magnitude:
            lengths = magnitude.read(()).astype(np.float32).reshape(-1, 1)
            merged *= lengths / np.linalg.norm(merged, axis=1, keepdims=True)
        return (merged.T if transposed else merged.reshape(shape))[index]

    return Tensor(base.shape, read, (base, down, up, *filter(None, [magnitude])))
