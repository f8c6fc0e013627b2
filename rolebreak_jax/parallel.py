"""All the parallelism within one host: the devices, and the project's two uses of `jax.pmap`.

`Devices.run` maps a model's programs over batches of images, and `map_fits` maps the fitting of
probes over splits. `hosts.py` divides the work among hosts.

The devices form groups of `model_parallelism`. Each group holds one copy of the model, divided
among its devices, and processes a share of every batch. A batch's first axis is over the groups.
"""

import functools
import re
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rolebreak_jax.errors import RoleBreakError

# In attention and in the MLP, the first matrices are divided by output and the last by input. Each
# device then holds whole heads and hidden units, and the devices need to add up their results only
# twice a layer: after the attention and after the MLP.
_SLICED_AXES = {
    r"decoder\..*((q|k|v|gate|up)_proj|in_proj_(qkv|z)|embed_tokens|lm_head)\.weight": -2,
    r"decoder\..*(o|down|out)_proj\.weight": -1,
}


def sliced_axis(path: str, shape: tuple[int, ...], slices: int) -> int | None:
    """The axis along which a parameter is divided among a group's devices, if any."""
    axis = next((axis for name, axis in _SLICED_AXES.items() if re.fullmatch(name, path)), None)
    return None if axis is None or slices == 1 or shape[axis] % slices else len(shape) + axis


class Devices:
    def __init__(self, model_parallelism: int = 1):
        self.all, self.slices = jax.local_devices(), model_parallelism
        if model_parallelism < 1 or len(self.all) % model_parallelism:
            raise RoleBreakError(
                f"--model_parallelism={model_parallelism} must divide the number of this host's "
                f"devices, which is {len(self.all)}."
            )
        grid = np.array(self.all).reshape(-1, model_parallelism)
        self._mesh = Mesh(grid, ("batch", "model")) if self.slices > 1 else Mesh(self.all, "batch")
        self._flattened = weakref.WeakKeyDictionary[Any, tuple[Any, Any]]()

    def __len__(self) -> int:
        """The number of groups."""
        return len(self.all) // self.slices

    @property
    def on_cpu(self) -> bool:
        return self.all[0].platform == "cpu"

    def check_divides(self, key_heads: int) -> None:
        """Refuses a model whose key heads a group's devices cannot share equally."""
        if key_heads % self.slices:
            raise RoleBreakError(
                f"--model_parallelism={self.slices} must divide the model's number of key heads, "
                f"which is {key_heads}."
            )

    def sharding(self, path: str, shape: tuple[int, ...]) -> NamedSharding:
        axis = sliced_axis(path, shape, self.slices)
        return NamedSharding(
            self._mesh, PartitionSpec(*() if axis is None else [None] * axis + ["model"])
        )

    def place(
        self,
        path: str,
        shape: tuple[int, ...],
        read: Callable[[tuple[slice, ...], tuple[int, ...]], np.ndarray],
    ) -> jax.Array:
        """Puts a parameter on the devices. Each slice is read once, and sent where it belongs."""
        sharding, placed = self.sharding(path, shape), dict[Any, jax.Array]()
        indices = sharding.addressable_devices_indices_map(shape)
        for device, index in indices.items():
            if device not in placed:
                values = read(index or (), sharding.shard_shape(shape))
                holders = [other for other in indices if indices[other] == index]
                placed |= {d: jax.device_put(values, d, may_alias=True) for d in holders}
        whole = jax.make_array_from_single_device_arrays(shape, sharding, list(placed.values()))
        return whole.block_until_ready()

    def row_padding(self, width: int, dtype: str) -> int:
        """Returns how many zeros to append to each row of a matrix that is `width` wide.

        Rows that lie a multiple of 2 KiB apart compete for the same few sets of a CPU's cache. In
        JAX 0.10 that makes a bfloat16 product a third slower, and a little padding avoids it. At a
        width of 3,072 it gained nothing, and the inputs had to be padded too.
        """
        on_one_cpu = self.on_cpu and self.slices == 1
        competes = width == 1024 or width % 2048 == 0
        return 32 if on_one_cpu and dtype == "bfloat16" and competes else 0

    def split(self, batch: Any) -> Any:
        """Sends each group its share of the NumPy arrays in `batch`. JAX arrays are not moved."""
        sharding = NamedSharding(self._mesh, PartitionSpec("batch"))
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, sharding),
            batch,
        )

    def capacity(self) -> int:
        """The bytes that one device can hold. CPU devices have the host's memory."""
        limit = (self.all[0].memory_stats() or {}).get("bytes_limit")
        return limit or psutil.virtual_memory().total

    def run(
        self, function: Callable[..., Any], network: Any, state: Any, batch: Any, **static: Any
    ) -> Any:
        """Runs `function(network, state, batch, **static)` on every group's share of the batch.

        Args:
          function: The program. It is compiled once for each set of shapes and `static` values.
          network: The weights, which are the same for every group, or None.
          state: Arrays [groups, ...] that an earlier program left on the devices, or None.
          batch: Arrays [groups, ...] from the host, or None.
          **static: Hashable arguments of `function`. Add `donate=True` if it returns a state that
            replaces `state`, so that the memory is reused.

        Returns:
          The function's results, with a first axis over the groups.
        """
        # The flattened network is cached, because flattening a few hundred modules takes longer
        # than a decoding step on an accelerator.
        if network is not None and network not in self._flattened:
            self._flattened[network] = _flatten(network)
        weights, rebuild = _flatten(None) if network is None else self._flattened[network]
        return _mapped(function, rebuild, self._mesh, **static)(weights, state, self.split(batch))


def _flatten(network: Any) -> tuple[Any, Callable[..., Any]]:
    leaves, structure = jax.tree.flatten(network)
    return tuple(leaves), _rebuilder(structure)


@functools.cache
def _rebuilder(structure: Any) -> Callable[..., Any]:
    """Returns the function that rebuilds a network from its arrays, one for each architecture.

    It serves as the key of compiled programs, because it is cheaper to hash than the structure.
    """
    return functools.partial(jax.tree.unflatten, structure)


@functools.cache
def _mapped(
    function: Callable[..., Any],
    rebuild: Callable[..., Any],
    mesh: Mesh,
    donate: bool = False,
    **static: Any,
) -> Any:
    def program(weights: Any, state: Any, batch: Any) -> Any:
        return function(rebuild(weights), state, batch, **static)

    program.__name__ = function.__name__
    axes, donated = (None, 0, 0), (1,) if donate else ()
    if "model" not in mesh.axis_names:
        local: dict[str, Any] = {"devices": list(mesh.devices), "axis_size": mesh.size}
        return jax.pmap(program, in_axes=axes, donate_argnums=donated, **local)
    # With model parallelism, the compiler divides the work and the cache to match the parameters.
    return jax.jit(jax.vmap(program, axes, spmd_axis_name="batch"), donate_argnums=donated)


@functools.lru_cache(maxsize=64)
def map_fits(fit: Callable[..., Any], devices: int, **options: Any) -> Callable[..., Any]:
    """Compiles many fits as one program: `vmap` over masks, inside `pmap` over some local devices.

    Args:
      fit: A pure function of inputs [N, D], labels [N], a mask [N] and C.
      devices: How many devices to use, B.
      **options: Further keywords of `fit`, which are hashable.

    Returns:
      A function of inputs [B, N, D], labels [B, N], masks [B, F, N] and values of C [B, F].
    """
    over_masks = jax.vmap(functools.partial(fit, **options), in_axes=(None, None, 0, 0))
    # Without these two arguments, a job of many hosts would expect all of them to take part.
    return jax.pmap(over_masks, devices=jax.local_devices()[:devices], axis_size=devices)
