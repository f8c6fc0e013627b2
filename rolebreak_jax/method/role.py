"""A head's three balances, its faithful role, and the departure from that role."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.checks import check_finite, is_traced

EPS = 1e-6
# A balance sums float32 logarithms as large as 14, so rounding alone moves it by up to 1e-6.
BALANCE_NOISE = 1e-5
# A deviation below this part of the mean is a few float32 steps.
RELATIVE_NOISE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Role:
    """Each coordinate's mean and standard deviation over faithful tokens."""

    mean: jax.Array
    std: jax.Array  # Exactly 0 where the coordinate is constant.


def ilr(allocations: ArrayLike, eps: float = EPS) -> jax.Array:
    """Isometric log-ratio coordinates of the shares (sys, img, txt, slf), [..., 4] -> [..., 3].

    The balances are context against response, image against text, and system against user text.
    """
    shares = jnp.asarray(allocations)
    if shares.shape[-1:] != (4,):
        raise RoleBreakError(
            f"Allocations must have shape [..., 4] (sys, img, txt, slf), not {list(shares.shape)}."
        )
    return _balances(shares, eps)


@jax.jit
def _balances(shares: jax.Array, eps: float) -> jax.Array:
    # Renormalising after adding eps would change no ratio.
    sys, img, txt, slf = jnp.unstack(jnp.log(_widen(shares) + eps), axis=-1)
    balances = [
        math.sqrt(3 / 4) * ((sys - slf) + (img - slf) + (txt - slf)) / 3,
        math.sqrt(2 / 3) * ((img - sys) + (img - txt)) / 2,
        math.sqrt(1 / 2) * (sys - txt),
    ]
    return jnp.stack(balances, axis=-1)


def _widen(values: jax.Array) -> jax.Array:
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def fit_role(coords: ArrayLike, faithful: ArrayLike) -> Role:
    """The role over the rows of `coords` [N, ...] that the boolean mask `faithful` [N] picks."""
    values, mask = jnp.asarray(coords), jnp.asarray(faithful)
    if mask.dtype != bool or mask.ndim != 1 or mask.shape != values.shape[:1]:
        raise RoleBreakError(
            f"`faithful` must be a boolean mask of shape [N], such as `labels == 0`, for coords "
            f"of shape {list(values.shape)}; it is {mask.dtype} of shape {list(mask.shape)}."
        )
    if not is_traced(mask) and not np.any(mask):
        raise RoleBreakError("A role needs faithful rows, and `faithful` picks none.")
    check_finite(values, "coords")
    return _moments(values, mask)


@jax.jit
def _moments(coords: jax.Array, faithful: jax.Array) -> Role:
    mask = faithful.reshape(-1, *[1] * (coords.ndim - 1))
    # Measured from one of its own values, a constant coordinate sums to exactly zero.
    origin = _widen(coords[jnp.argmax(faithful)])
    offsets = jnp.where(mask, coords - origin, 0)
    shift = offsets.sum(0) / faithful.sum()
    variance = jnp.square(jnp.where(mask, offsets - shift, 0)).sum(0) / faithful.sum()
    mean = origin + shift
    constant = variance <= jnp.maximum(BALANCE_NOISE, RELATIVE_NOISE * jnp.abs(mean)) ** 2
    return Role(mean, jnp.where(constant, 0, jnp.sqrt(jnp.where(constant, 1, variance))))


def role_break(coords: ArrayLike, role: Role) -> jax.Array:
    """Departures from the role, in its standard deviations; zero for a constant coordinate."""
    values = jnp.asarray(coords)
    if values.shape[max(values.ndim - role.mean.ndim, 0) :] != role.mean.shape:
        raise RoleBreakError(
            f"The coords have shape {list(values.shape)}, which does not end with the role's "
            f"shape, {list(role.mean.shape)}."
        )
    return _standardise(values, role)


@jax.jit
def _standardise(coords: jax.Array, role: Role) -> jax.Array:
    constant = role.std == 0
    return (coords - role.mean) * jnp.where(constant, 0, 1 / jnp.where(constant, 1, role.std))
