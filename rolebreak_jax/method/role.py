"""From a head's four shares to its residuals from its faithful role: equations 2 and 4 to 7."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rolebreak_jax.method import checks

# Added to every share, so that a share of zero has a logarithm.
EPS = 1e-6
# A balance sums float32 logarithms as large as 14, so rounding alone moves it by up to 1e-6. One
# whose standard deviation is no larger than this counts as constant.
BALANCE_NOISE = 1e-5
# A value also counts as constant if its standard deviation is at most this fraction of its mean.
RELATIVE_NOISE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Role:
    """How the heads behave on faithful tokens: each coordinate's mean and standard deviation."""

    mean: jax.Array
    std: jax.Array  # Exactly 0 where the coordinate is constant.


def ilr(allocations: ArrayLike, eps: float = EPS) -> jax.Array:
    """The isometric log-ratio coordinates, or balances, of a head's shares: equations 4 to 6.

    Args:
      allocations: [..., 4], the shares of the sources (sys, img, txt, slf).
      eps: added to every share. The paper then renormalises, which changes no ratio.

    Returns:
      [..., 3]: context against response, image against text, and system prompt against user text.
    """
    shares = jnp.asarray(allocations)
    checks.check_sources(shares)
    return _balances(shares, eps)


@jax.jit
def _balances(shares: jax.Array, eps: float) -> jax.Array:
    # These are the shares' logarithms, so the paper's ratios become differences.
    sys, img, txt, slf = jnp.unstack(jnp.log(_at_least_float32(shares) + eps), axis=-1)
    u1 = math.sqrt(3 / 4) * ((sys - slf) + (img - slf) + (txt - slf)) / 3  # Equation 4.
    u2 = math.sqrt(2 / 3) * ((img - sys) + (img - txt)) / 2  # Equation 5.
    u3 = math.sqrt(1 / 2) * (sys - txt)  # Equation 6.
    return jnp.stack([u1, u2, u3], axis=-1)


def fit_role(coords: ArrayLike, faithful: ArrayLike, *, noise: float = BALANCE_NOISE) -> Role:
    """Estimates the faithful role: equation 2, which the detector applies to the balances.

    Args:
      coords: [N, ...], usually the balances [N, L, H, 3] of N tokens.
      faithful: [N], boolean: the faithful training tokens, such as `labels == 0`.
      noise: a coordinate whose standard deviation is no larger than this counts as constant.

    Returns:
      The mean and standard deviation [...] of each coordinate over those tokens.
    """
    values, mask = jnp.asarray(coords), jnp.asarray(faithful)
    checks.check_role_inputs(values, mask)
    return moments(values, mask, noise)


def role_break(coords: ArrayLike, role: Role) -> jax.Array:
    """The residuals `(coords - mean) / std`, which the paper calls Role-Break: equation 7.

    Args:
      coords: [..., L, H, 3], or any array whose shape ends with the role's.
      role: from `fit_role`.

    Returns:
      An array of the same shape, in standard deviations. A constant coordinate gives 0.
    """
    values = jnp.asarray(coords)
    checks.check_ends_with(values, role.mean.shape)
    return _residuals(values, role)


@jax.jit
def _residuals(coords: jax.Array, role: Role) -> jax.Array:
    constant = role.std == 0
    # The inner `where` keeps the gradient finite, by never dividing by zero.
    return (coords - role.mean) * jnp.where(constant, 0, 1 / jnp.where(constant, 1, role.std))


@jax.jit
def moments(values: jax.Array, mask: jax.Array, noise: float) -> Role:
    """The mean and standard deviation of `values` [N, ...] over the rows in `mask` [N]."""
    # One of the masked rows is subtracted before summing. A constant coordinate then sums to
    # exactly zero, so rounding cannot make it seem to vary.
    origin = _at_least_float32(values[jnp.argmax(mask)])
    mean = origin + _average(lambda row: row - origin, values, mask)
    variance = _average(lambda row: (row - mean) ** 2, values, mask)
    constant = variance <= jnp.maximum(noise, RELATIVE_NOISE * jnp.abs(mean)) ** 2
    # The inner `where` keeps the gradient finite, as the square root has none at zero.
    return Role(mean, jnp.where(constant, 0, jnp.sqrt(jnp.where(constant, 1, variance))))


def _average(term: Callable[[jax.Array], jax.Array], rows: jax.Array, mask: jax.Array) -> jax.Array:
    """The mean of `term(row)` over the rows in `mask`.

    It adds one row at a time. Under `vmap`, `jnp.mean` would copy all the rows for every mask.
    """

    def add(total: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        row, counted = pair
        return total + jnp.where(counted, term(row), 0), None

    return jax.lax.scan(add, jnp.zeros_like(term(rows[0])), (rows, mask))[0] / mask.sum()


def _at_least_float32(values: jax.Array) -> jax.Array:
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))
