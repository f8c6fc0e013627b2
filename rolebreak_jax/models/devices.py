"""All use of several devices: each holds the whole model and takes a share of every batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class Devices:
    """This host's devices. Batches have a leading axis over them: [devices, B, ...]."""

    def __init__(self) -> None:
        self._devices = tuple(jax.local_devices())
        mesh = jax.sharding.Mesh(self._devices, ("devices",))
        self._everywhere = jax.NamedSharding(mesh, jax.sharding.PartitionSpec())
        self._by_device = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("devices"))

    def __len__(self) -> int:
        return len(self._devices)

    def replicate(self, values: np.ndarray) -> jax.Array:
        return jax.device_put(values, self._everywhere, may_alias=True)

    def split(self, batch: Any) -> Any:
        return jax.device_put(batch, self._by_device)

    def free_bytes(self) -> int | None:
        """Memory still free on one device, where its backend knows."""
        stats = self._devices[0].memory_stats() or {}
        return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None

    def run(
        self, function: Callable[..., Any], shared: Any, state: Any, batch: Any, **static: Any
    ) -> Any:
        """`function(shared, state, batch, **static)` on every device's share.

        `shared` is replicated. If the function returns a new state, pass `donate=True`.
        """
        return _mapped(function, self._devices, **static)(shared, state, batch)


@functools.cache
def _mapped(
    function: Callable[..., Any], devices: tuple[Any, ...], donate: bool = False, **static: Any
) -> Callable[..., Any]:
    bound = functools.update_wrapper(functools.partial(function, **static), function)
    del bound.__wrapped__
    return jax.pmap(
        bound, in_axes=(None, 0, 0), devices=devices, donate_argnums=(1,) if donate else ()
    )
