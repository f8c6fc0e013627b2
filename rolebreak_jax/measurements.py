"""A user's own measurement of each head's attention, which is computed inside the model."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from rolebreak_jax.errors import RoleBreakError, quoted

_UNSEEN = -1
_SAMPLE_RUNS = ((5, 16, 9, 1), (0, 36, 20, 40), (30, 64, 12, 7))  # Each source's number of keys.


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One number for each head and token, which `extract --channels=FILE.py:NAME` stores.

    Attributes:
      name: Its channel in the feature store, which is [N, L, H].
      function: A JAX function from one head's attention weights [S] at one token, and each key's
        source [S], to a scalar. The sources are 0 for the system text, 1 for the image, 2 for the
        user's text and 3 for the response. The keys are in order, but keys that the token cannot
        see lie anywhere among them. Those have the source -1 and the weight 0.
    """

    name: str
    function: Callable[[jax.Array, jax.Array], jax.Array]

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise RoleBreakError(f"A measurement's name is one word, not {quoted(self.name)}.")

    def __str__(self) -> str:
        return self.name

    @functools.cached_property
    def fingerprint(self) -> str:
        """Its values on fixed inputs, by which a store notices that the function has been edited.

        Raises:
          RoleBreakError: If they are not finite scalars, or if padding changes them.
        """
        values = []
        for counts in _SAMPLE_RUNS:
            sources = np.repeat(np.arange(4, dtype=np.int32), counts)
            weights = np.exp(3 * np.sin(np.arange(len(sources)) ** 2.0), dtype=np.float32)
            weights /= weights.sum()
            gaps = [len(sources) - 1] * 9 + [len(sources)] * 4
            padded = np.insert(weights, gaps, 0), np.insert(sources, gaps, _UNSEEN)
            with jax.default_matmul_precision("highest"):
                plain, other = (
                    np.asarray(jax.jit(self.function)(*keys), float)
                    for keys in ((weights, sources), padded)
                )
            if plain.shape or not np.isfinite(plain):
                raise RoleBreakError(f"{self} should give one finite number, not {quoted(plain)}.")
            if not np.isclose(plain, other, rtol=1e-3, atol=1e-6):
                raise RoleBreakError(
                    f"{self} gives {plain:.4g} on a sample, but {other:.4g} once that is padded, "
                    "so it would depend on the batch. Leave out the keys whose source is -1."
                )
            values.append(f"{round(float(plain), 5):.3g}")  # Devices differ in the last digits.
        return " ".join(values)


# What is measured beside the allocations: one of the names in `traces.py`, or a user's own.
Channel = str | Measurement
