"""Matches a network's parameters with a checkpoint's tensors, strictly, and loads them."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import ml_dtypes
import numpy as np
from flax import nnx

from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.models.loading.tensors import Index, Shape, Tensors
from rolebreak_jax.models.nn.layers import ModuleT, is_parameter, path_name
from rolebreak_jax.models.nn.precision import stored_type
from rolebreak_jax.parallel import Devices

Rules = tuple[tuple[str, str], ...]  # Regular expressions and replacements, applied in turn.

TIED_HEAD = r"lm_head\.weight$"
_READING_THREADS = 4
_ALIGNMENT = 64  # XLA's CPU backend adopts a buffer with this alignment instead of copying it.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Naming:
    """Says which tensor of a checkpoint fills each parameter.

    A model's fingerprint depends on the names that `rules` produce. Changing them would make saved
    probes and feature stores refuse their own model.
    """

    rules: Rules  # Turn a parameter's path into its tensor's name, with {} for the layer number.
    aliases: Rules = ()  # Turn other spellings of a tensor's name into the one that `rules` give.
    ignored: tuple[str, ...] = ()  # Tensors that a checkpoint may hold but the model never uses.

    def tensors_of(self, path: jax.tree_util.KeyPath, param: nnx.Param) -> list[str]:
        name = rewrite(path_name(path), self.rules)
        return [name.format(layer) for layer in param.layers] or [name]

    def filler_of(self, network: nnx.Module) -> Callable[[str], bool]:
        """Returns a test of whether a stored tensor, given by name, fills a part of `network`."""
        expected = expected_shapes(network, self)
        return lambda spelling: rewrite(spelling, self.aliases) in expected


def decoder_rules(body: str, head: str) -> Rules:
    return (
        (r"^decoder\.lm_head", head),
        (r"^decoder\.layers\.\d+", body + ".layers.{}"),
        (r"^decoder", body),
        (r"conv_kernel$", "conv1d.weight"),
    )


def prefix_aliases(body: str, head: str) -> Rules:
    """Accepts the prefixes that trainers and each version of transformers give a model's parts.

    The decoder's tensors are renamed to `body` and `head`, and all the others lose their prefixes.
    """
    return (
        (r"^((_orig_mod|module|model|language_model|text_model)\.)+", ""),
        (r"^(?=(layers|embed_tokens|embed_positions|norm)\.)", f"{body}."),
        (r"^lm_head\.", f"{head}."),
    )


def rewrite(name: str, rules: Rules) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def expected_shapes(network: nnx.Module, naming: Naming) -> dict[str, Shape]:
    return {
        name: tuple(param.shape[1:] if param.layers else param.shape)
        for path, param in jax.tree.leaves_with_path(network, is_leaf=is_parameter)
        for name in naming.tensors_of(path, param)
    }


def match_names(expected: Iterable[str], stored: Iterable[str], naming: Naming) -> dict[str, str]:
    """Maps each expected name to its spelling in the checkpoint. Refuses missing or extra ones."""
    wanted, found, unexpected = set(expected), dict[str, str](), []
    for spelling in stored:
        name = rewrite(spelling, naming.aliases)
        if name in found:
            raise RoleBreakError(f"The checkpoint has {name} twice: {found[name]} and {spelling}.")
        if name in wanted:
            found[name] = spelling
        elif not any(re.search(pattern, name) for pattern in naming.ignored):
            unexpected.append(spelling)
    problems = [
        f"{kind} tensors: {some_of(sorted(names))}"
        for kind, names in (("missing", wanted - found.keys()), ("unexpected", unexpected))
        if names
    ]
    if problems:
        raise RoleBreakError(f"The weights do not fit config.json; {'; '.join(problems)}.")
    return found


class Weights:
    """A checkpoint that has been checked against a network, but not yet read."""

    def __init__(self, network: nnx.Module, naming: Naming, tensors: Tensors):
        self._naming, self._tensors = naming, tensors
        expected = expected_shapes(network, naming)
        self._spelling = match_names(expected, tensors, naming)
        misshapen = [
            f"{spelling} is {list(tensors[spelling].shape)}, not {list(expected[name])}"
            for name, spelling in self._spelling.items()
            if tensors[spelling].shape != expected[name]
        ]
        if misshapen:
            raise RoleBreakError(f"The weights do not fit config.json: {some_of(misshapen, 3)}.")

    def digest(self) -> str:
        """Hashes a sample of every tensor.

        The hash does not depend on where the files are, how they are sharded, or which aliases they
        use.
        """
        digest = hashlib.sha256()
        for name, spelling in sorted(self._spelling.items()):
            digest.update(f"{name}{list(self._tensors[spelling].shape)}".encode())
            digest.update(self._tensors[spelling].sample())
        return digest.hexdigest()

    def check_tied(self) -> None:
        """Refuses a checkpoint that says its embeddings are tied but has a different output layer.

        A tied model may store a copy of its embeddings as the output layer, and we ignore that. If
        a fine-tune has trained the layer separately, ignoring it would give wrong results.
        """
        stored = [name for name in self._tensors if re.search(TIED_HEAD, name)]
        tables = [name for name in self._spelling.values() if name.endswith("embed_tokens.weight")]
        if stored and self._tensors[stored[0]].sample() != self._tensors[tables[0]].sample():
            raise RoleBreakError(
                f"config.json ties the embeddings, but {stored[0]} differs from {tables[0]}. If "
                "the model has a head of its own, set tie_word_embeddings to false."
            )

    def load(self, network: ModuleT, dtype: str, devices: Devices) -> ModuleT:
        """Returns the network with its parameters loaded onto the devices.

        The host's memory holds only one slice of one parameter at a time.
        """

        def fill(path: jax.tree_util.KeyPath, param: nnx.Param) -> nnx.Variable:
            read = functools.partial(self._read, self._naming.tensors_of(path, param), param, dtype)
            *rows, width = param.shape
            width += devices.row_padding(width, dtype) if param.paddable else 0
            return param.replace(devices.place(path_name(path), (*rows, width), read))

        return jax.tree.map_with_path(fill, network, is_leaf=is_parameter)

    def _read(
        self, names: list[str], param: nnx.Param, dtype: str, index: Index, shape: Shape
    ) -> np.ndarray:
        values = _aligned(shape, stored_type(param, dtype))
        floats = values.view(ml_dtypes.bfloat16) if values.dtype == np.uint16 else values

        def fill(target: np.ndarray, name: str) -> None:
            tensor = self._tensors[self._spelling[name]].read(index[bool(param.layers) :])
            target[..., : tensor.shape[-1]], target[..., tensor.shape[-1] :] = tensor, 0
            if not _all_finite(target):
                raise RoleBreakError(f"The tensor {self._spelling[name]} has NaN or infinity.")

        if len(names) == 1:
            fill(floats[0] if param.layers else floats, names[0])
        else:
            with ThreadPoolExecutor(_READING_THREADS) as threads:
                list(threads.map(fill, floats, names))
        return values


def _aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _all_finite(values: np.ndarray) -> bool:
    if values.dtype != ml_dtypes.bfloat16:
        return bool(np.isfinite(values).all())
    # NumPy's bfloat16 functions are slow, so look for an exponent of all ones directly: first among
    # the positive numbers, and then among the negative ones.
    return bool(values.view(np.int16).max() < 0x7F80 and values.view(np.uint16).max() < 0xFF80)


def export(network: nnx.Module, naming: Naming) -> Mapping[str, np.ndarray]:
    """A float32 network's parameters under their checkpoint names."""
    return {
        name: np.asarray(values)
        for path, param in jax.tree.leaves_with_path(network, is_leaf=is_parameter)
        for name, values in zip(
            naming.tensors_of(path, param),
            param.get_value() if param.layers else [param.get_value()],
            strict=True,
        )
    }
