"""Rotary position embeddings, with one or several position axes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rolebreak_jax.errors import RoleBreakError

Angles = tuple[jax.Array, jax.Array]  # Cosines and sines, [B, 1, T, frequencies].


@dataclasses.dataclass(frozen=True)
class Rotary:
    frequencies: tuple[float, ...]
    axes: tuple[int, ...]  # The position axis that drives each frequency.

    def angles(self, positions: jax.Array) -> Angles:
        """Returns the cosines and sines of the rotations at `positions` [B, T, axes]."""
        phase = positions[:, None, :, np.array(self.axes)] * np.array(self.frequencies, np.float32)
        return jnp.cos(phase), jnp.sin(phase)


def rotate(x: jax.Array, angles: Angles) -> jax.Array:
    """Rotates queries or keys [B, H, T, d].

    With F frequencies, feature i is paired with feature i + F. Features from 2F on are unchanged.
    """
    cos, sin = angles
    first, second, rest = jnp.split(x, [cos.shape[-1], 2 * cos.shape[-1]], -1)
    return jnp.concatenate([first * cos - second * sin, second * cos + first * sin, rest], -1)


def _frequencies(count: int, base: float) -> np.ndarray:
    # The models were trained with frequencies rounded to float32. At large positions, more precise
    # ones would give visibly different angles.
    return 1 / np.float32(base) ** (np.arange(count, dtype=np.float32) / count)


def grid_rotary(head_width: int, base: float) -> Rotary:
    """Builds a tower's rotary: half the frequencies follow a patch's row, half its column."""
    count = head_width // 4
    return Rotary(tuple(_frequencies(count, base).tolist()) * 2, (0,) * count + (1,) * count)


def text_rotary(head_width: int, options: dict[str, Any], interleaved: bool = True) -> Rotary:
    """Builds a decoder's rotary from `rope_parameters`. Its axes are time, row and column.

    Unless the axes are `interleaved`, each takes one consecutive run of the frequencies.
    """
    if options.get("mrope_interleaved", interleaved) != interleaved:
        raise RoleBreakError(
            f"config.json sets mrope_interleaved={not interleaved}, which is not implemented."
        )
    count = int(head_width * options.get("partial_rotary_factor", 1.0)) // 2
    frequencies = _frequencies(count, options["rope_theta"])
    kind = options.get("rope_type", "default")
    if kind == "linear":
        frequencies /= options["factor"]
    elif kind == "llama3":
        # Slow frequencies are divided by the factor, fast ones kept, and those between blended.
        turns = options["original_max_position_embeddings"] * frequencies / (2 * np.pi)
        kept = np.interp(turns, [options["low_freq_factor"], options["high_freq_factor"]], [0, 1])
        frequencies = frequencies * (kept + (1 - kept) / options["factor"])
    # Dynamic scaling begins only beyond the context length, which no sequence may exceed.
    elif kind not in ("default", "dynamic"):
        raise RoleBreakError(
            f"config.json sets rope_type={kind!r}, which is not implemented. "
            "Supported: 'default', 'dynamic', 'linear', 'llama3'."
        )
    shares = options.get("mrope_section", (count, 0, 0))
    if interleaved:
        # The frequencies are dealt to time, row and column in turn. Once the row or the column has
        # its share, the frequencies that would have gone to it go to time.
        axes = [i % 3 if i // 3 < shares[i % 3] else 0 for i in range(count)]
    elif sum(shares) == count:
        axes = np.repeat(range(3), shares).tolist()
    else:
        raise RoleBreakError(f"config.json sets mrope_section={shares}, whose sum is not {count}.")
    return Rotary(tuple(frequencies.tolist()), tuple(axes))
