"""A frozen decoder with a LoRA adapter beside each of its matrices, for training.

The decoder must be unrolled: the gradient of a loop over layers spends a third of its time copying.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from rolebreak_jax.models.loading.lora import DOWN, UP
from rolebreak_jax.models.nn.decoder import Block, Decoder
from rolebreak_jax.models.nn.layers import Linear

# By a matrix's place in a block: the factors A [L, rank, inputs] and B [L, outputs, rank].
Adapter = dict[str, tuple[jax.Array, jax.Array]]


def _matrices(block: Block) -> Iterator[tuple[str, Linear]]:
    for path, module in nnx.iter_modules(block):
        if isinstance(module, Linear):
            yield ".".join(map(str, path)), module


def new_adapter(decoder: Decoder, rank: int, rng: np.random.Generator) -> Adapter:
    """B starts at zero, so the adapted decoder starts as the frozen one."""
    adapter, layers = {}, len(decoder.layers)
    for name, linear in _matrices(decoder.layers[0]):
        _, outputs, inputs = linear.weight.shape
        down = rng.normal(0, inputs**-0.5, (layers, rank, inputs))
        adapter[name] = jnp.asarray(down, jnp.float32), jnp.zeros((layers, outputs, rank))
    return adapter


def adapted(
    decoder: Decoder, adapter: Adapter, scale: float, vocabulary: np.ndarray, dtype: str
) -> Decoder:
    """A copy of the float32 decoder that applies the adapter.

    It gives logits only for the token ids in `vocabulary`, and its large products are in `dtype`.
    """
    decoder = jax.tree.map(lambda leaf: leaf, decoder)
    for number, block in enumerate(decoder.layers):
        for name, linear in list(_matrices(block)):
            owner, attribute = name.split(".")
            down, up = (factor[number : number + 1] for factor in adapter[name])
            layer = _FrozenLinear(linear.weight, linear.bias, (down, scale * up), dtype)
            setattr(getattr(block, owner), attribute, layer)
    head: Any = _FrozenLinear(nnx.Param(decoder.embed_tokens(vocabulary)), None, None, dtype)
    decoder.lm_head = nnx.data(head)
    return decoder


def export(adapter: Adapter) -> Mapping[str, np.ndarray]:
    """The factors, under the names that `merge_lora` reads."""
    return {
        f"model.layers.{layer}.{name}{ending}": np.asarray(values)
        for name, factors in adapter.items()
        for ending, stack in zip((DOWN, UP), factors, strict=True)
        for layer, values in enumerate(stack)
    }


class _FrozenLinear(nnx.Module):
    """Merging the factors instead would take a gradient of each whole matrix at every step."""

    def __init__(self, weight: Any, bias: Any, factors: Any, dtype: str):
        self.weight, self.bias, self.factors = weight, nnx.data(bias), nnx.data(factors)
        self.dtype = dtype

    def __call__(self, x: jax.Array) -> jax.Array:
        rows = x.reshape(-1, x.shape[-1])
        y = _project(rows, self.weight.get_value(), self.dtype)
        if self.factors is not None:
            down, up = self.factors
            y += _project(_project(rows, down, self.dtype), up, self.dtype) + self.bias.get_value()
        return y.reshape(*x.shape[:-1], -1)


def _product(equation: str, left: jax.Array, right: jax.Array, dtype: str) -> jax.Array:
    operands = left.astype(dtype), right.astype(dtype)
    return jnp.einsum(equation, *operands, preferred_element_type=jnp.float32)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _project(rows: jax.Array, weight: jax.Array, dtype: str) -> jax.Array:
    """`rows @ weight.T`. JAX's own gradient would multiply in float32, at half the speed."""
    return _product("Ti,oi->To", rows, weight, dtype)


def _project_backward(dtype: str, inputs: Any, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
    rows, weight = inputs
    # Transposing the wider operand would take longer than the product. For a frozen weight, the
    # compiler drops this product altogether.
    if rows.shape[1] < gradient.shape[1]:
        of_weight = _product("iT,To->io", rows.T, gradient, dtype).T
    else:
        of_weight = _product("oT,Ti->oi", gradient.T, rows, dtype)
    return _product("To,oi->Ti", gradient, weight, dtype), of_weight


_project.defvjp(
    lambda rows, weight, dtype: (_project(rows, weight, dtype), (rows, weight)),
    _project_backward,
)
