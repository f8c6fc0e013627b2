"""The parts that every tower and decoder is built from.

Constructors allocate nothing: a parameter holds only its shape until `Weights.load` fills it.
Parameters keep the layout that they have in a checkpoint, so loading transposes nothing.

Axes: B batch, L layers, H heads, K key heads, T queries, S keys, R measured tokens ("rows"), D
width, d head width, G sources, V vocabulary.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.nn.precision import project, unpack

ModuleT = TypeVar("ModuleT", bound=nnx.Module)

_ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    # `jax.nn.gelu` goes through erfc, which on a CPU costs a fifth of a small tower's time.
    "gelu": lambda x: x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2,
    "gelu_new": functools.partial(jax.nn.gelu, approximate=True),
    "gelu_pytorch_tanh": functools.partial(jax.nn.gelu, approximate=True),
    "quick_gelu": lambda x: x * jax.nn.sigmoid(1.702 * x),
    "silu": jax.nn.silu,
}


def parameter(*shape: int, large: bool = False, paddable: bool = False) -> nnx.Param:
    """Declares a parameter by its shape, without allocating it.

    A `large` parameter is stored in the model's `dtype`, and the others in float32. A `paddable`
    one may have zeros appended to each row when it is loaded (see `Devices.row_padding`).
    """
    abstract = jax.ShapeDtypeStruct(shape, jnp.float32)
    return nnx.Param(abstract, large=large, paddable=paddable, layers=())


def is_parameter(node: Any) -> bool:
    return isinstance(node, nnx.Param)


def path_name(path: jax.tree_util.KeyPath) -> str:
    """A parameter's place in its network, such as `decoder.norm.weight`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def stacked(module: ModuleT, layers: Sequence[int]) -> ModuleT:
    """Gives each parameter of `module` a new first axis over `layers`, for use in `lax.scan`."""

    def stack(param: nnx.Param) -> nnx.Param:
        shape = jax.ShapeDtypeStruct((len(layers), *param.shape), jnp.float32)
        return nnx.Param(shape, large=param.large, paddable=param.paddable, layers=tuple(layers))

    return jax.tree.map(stack, module, is_leaf=is_parameter)


def unnumbered(module: ModuleT) -> ModuleT:
    """Drops the layer numbers that `stacked` recorded, so that equal layers look alike to `jit`."""
    return jax.tree.map(
        lambda leaf: leaf.replace(layers=()) if is_parameter(leaf) else leaf,
        module,
        is_leaf=is_parameter,
    )


def require(config: Any, option: str, *implemented: Any) -> Any:
    """Returns a config option's value, and refuses one that is not among those `implemented`.

    If the config does not set the option, the first implemented value is its default.
    """
    value = getattr(config, option, implemented[0])
    if value not in implemented:
        raise RoleBreakError(
            f"config.json sets {option}={value!r} for {config.model_type}, which is not "
            f"implemented. Supported: {', '.join(map(repr, implemented))}."
        )
    return value


def activation_of(config: Any, option: str = "hidden_act") -> str:
    return require(config, option, *_ACTIVATIONS)


def activate(name: str, x: jax.Array) -> jax.Array:
    return _ACTIVATIONS[name](x)


class Linear(nnx.Module):
    """A linear layer, [..., inputs] -> [..., outputs].

    For a patch embedding, `inputs` is the shape of the convolution's kernel, and the layer is
    applied to flattened patches.
    """

    def __init__(self, inputs: int | tuple[int, ...], outputs: int, *, bias: bool = True):
        kernel = inputs if isinstance(inputs, tuple) else (inputs,)
        self.weight = parameter(outputs, *kernel, large=True, paddable=len(kernel) == 1)
        self.bias = parameter(outputs) if bias else None

    def __call__(self, x: jax.Array) -> jax.Array:
        weight = self.weight.get_value()
        y = project(x, weight.reshape(len(weight), -1))
        return y if self.bias is None else y + self.bias.get_value()


class Embedding(nnx.Module):
    def __init__(self, rows: int, width: int):
        self.weight = parameter(rows, width, large=True)

    def __call__(self, ids: jax.Array) -> jax.Array:
        return unpack(self.weight.get_value()[ids]).astype(jnp.float32)


class RMSNorm(nnx.Module):
    """Root-mean-square norm. With `offset=1` the weight is the scale minus one, as in Qwen3.5."""

    def __init__(self, width: int, eps: float, *, offset: float = 0.0):
        self.weight = parameter(width)
        self.eps, self.offset = eps, offset

    def __call__(self, x: jax.Array) -> jax.Array:
        scale = jax.lax.rsqrt(jnp.mean(x * x, -1, keepdims=True) + self.eps)
        return x * scale * (self.weight.get_value() + self.offset)


class LayerNorm(nnx.Module):
    def __init__(self, width: int, eps: float):
        self.weight, self.bias = parameter(width), parameter(width)
        self.eps = eps

    def __call__(self, x: jax.Array) -> jax.Array:
        # The mean is removed first. Vision towers have a few huge features, on which a variance
        # computed in one pass would lose its precision.
        x = jax.nn.standardize(x - x.mean(-1, keepdims=True), epsilon=self.eps)
        return x * self.weight.get_value() + self.bias.get_value()


class MLP(nnx.Module):
    def __init__(
        self,
        inputs: int,
        hidden: int,
        outputs: int,
        activation: str,
        bias: bool = True,
        gated: bool = False,
    ):
        self.gate = Linear(inputs, hidden, bias=bias) if gated else None
        self.fc1 = Linear(inputs, hidden, bias=bias)
        self.fc2 = Linear(hidden, outputs, bias=bias)
        self.activation = activation

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.gate is None:
            return self.fc2(activate(self.activation, self.fc1(x)))
        return self.fc2(activate(self.activation, self.gate(x)) * self.fc1(x))
