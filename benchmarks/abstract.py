"""A model of real size that runs nothing, to count the programs and steps that a job would take."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model, read_family
from rolebreak_jax.models.nn.layers import is_parameter
from rolebreak_jax.models.nn.precision import stored_type
from rolebreak_jax.models.nn.sequence import NONE, Tokens
from rolebreak_jax.parallel import Devices


class ShapesOnly(Devices):
    """Runs nothing, and keeps each distinct program that a run would compile."""

    def __init__(self, capacity: int, as_accelerator: bool):
        super().__init__()
        self._as_accelerator = as_accelerator
        self._capacity, self.programs = capacity, dict[Any, tuple[Any, Any]]()
        self.tokens = self.padding = 0  # All the decoder's inputs, and those that only fill.

    @property
    def on_cpu(self) -> bool:
        return not self._as_accelerator and super().on_cpu

    def capacity(self) -> int:
        return self._capacity

    def run(self, function: Any, network: Any, state: Any, batch: Any, **static: Any) -> Any:
        static.pop("donate", None)
        if isinstance(tokens := getattr(batch, "tokens", batch), Tokens):
            self.tokens += tokens.ids.size
            self.padding += int(np.sum(tokens.sources == NONE))
        arguments = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (state, batch)
        )
        key = (function, str(arguments), str(static))
        if key not in self.programs:
            traced = jax.jit(functools.partial(function, **static)).trace(network, *arguments)
            self.programs[key] = function, traced
        results = self.programs[key][1].out_info
        return jax.tree.map(
            lambda a: np.broadcast_to(np.zeros((), a.dtype), (1, *a.shape)), results
        )


class AbstractModel(Model):
    """A real config and tokenizer, in bfloat16 on one 40 GB device, with no weights."""

    def __init__(self, metadata: str | Path, as_accelerator: bool = False):
        self.family: Family = read_family(ModelFiles(metadata), {})
        self.name, self.dtype, self.prompt_identity, self.record = str(metadata), "bfloat16", {}, {}
        self.devices: ShapesOnly = ShapesOnly(40 * 10**9, as_accelerator)

        def stored(param: Any) -> Any:
            return param.replace(jax.ShapeDtypeStruct(param.shape, stored_type(param, self.dtype)))

        self.network = jax.tree.map(stored, self.family.network, is_leaf=is_parameter)
