"""Checks of the method's inputs, which keep the error messages out of the mathematics.

Shapes are always checked. Values are checked only outside `jit`, `vmap` and `grad`, because inside
them the values are not known yet.
"""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.errors import RoleBreakError, some_of


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped short of its optimum."""


def is_traced(*values: object) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def check_finite(values: ArrayLike, name: str) -> None:
    if not is_traced(values):
        _refuse(~np.isfinite(np.asarray(values)), f"The {name} hold NaN or infinity")


def check_shares(allocations: ArrayLike) -> None:
    check_finite(allocations, "allocations")
    if not is_traced(allocations):
        _refuse(np.asarray(allocations) < 0, "The allocations hold negative shares")


def _refuse(wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        rows = np.flatnonzero(wrong.any(axis=tuple(range(1, wrong.ndim))))
        raise RoleBreakError(f"{problem}, at index {some_of(rows)} of the first axis.")


def check_sources(shares: jax.Array) -> None:
    if shares.shape[-1:] != (4,):
        raise RoleBreakError(
            f"Allocations must have shape [..., 4] (sys, img, txt, slf), not {list(shares.shape)}."
        )


def check_mask(mask: jax.Array | np.ndarray, values: jax.Array, name: str) -> None:
    if mask.dtype != bool or mask.ndim != 1 or mask.shape != values.shape[:1]:
        raise RoleBreakError(
            f"`{name}` must be a boolean mask of shape [N], with one entry for each row of an "
            f"array of shape {list(values.shape)}; it is {mask.dtype} of shape {list(mask.shape)}."
        )


def check_role_inputs(coords: jax.Array, faithful: jax.Array) -> None:
    check_mask(faithful, coords, "faithful")
    if not is_traced(faithful) and not np.asarray(faithful).any():
        raise RoleBreakError("A role needs faithful rows, and `faithful` picks none.")
    check_finite(coords, "coords")


def check_ends_with(coords: jax.Array, shape: tuple[int, ...]) -> None:
    if coords.shape[max(coords.ndim - len(shape), 0) :] != shape:
        raise RoleBreakError(
            f"The coords have shape {list(coords.shape)}, which does not end with the role's "
            f"shape, {list(shape)}."
        )


def training_arrays(
    allocations: ArrayLike, statistics: ArrayLike | None, labels: ArrayLike, mask: ArrayLike | None
) -> tuple[Any, ...]:
    """These arguments of `fit_probe`, in the same order, as checked arrays."""
    shares, targets = _as_array(allocations), _as_array(labels)
    check_sources(shares)
    if shares.ndim != 4 or 0 in shares.shape[1:] or targets.shape != shares.shape[:1]:
        raise RoleBreakError(
            "A probe needs allocations of shape [N, L, H, 4] and labels of shape [N], "
            f"not {list(shares.shape)} and {list(targets.shape)}."
        )
    rows = np.ones(len(shares), bool) if mask is None else _as_array(mask)
    check_mask(rows, shares, "mask")
    if not is_traced(targets):
        if len(wrong := np.flatnonzero(~np.isin(targets, (0, 1)))):
            raise RoleBreakError(
                "Labels must be 0 (faithful) or 1 (hallucinated), "
                f"but row {wrong[0]} has {targets.tolist()[wrong[0]]!r}."
            )
        if not is_traced(rows):
            check_both_classes(targets[rows], "The training labels")
    check_shares(shares)
    statistics = None if statistics is None else statistics_array(statistics, shares)
    targets = targets.astype(np.float32)
    if is_traced(targets):  # A wrong label cannot be refused, so it makes the whole probe NaN.
        targets = jnp.where((targets == 0) | (targets == 1), targets, jnp.nan)
    return shares, statistics, targets, rows


def _as_array(values: ArrayLike) -> Any:
    return values if is_traced(values) else np.asarray(values)


def check_heads(shares: jax.Array, layers: int, heads: int) -> None:
    if shares.shape[-3:] != (layers, heads, 4):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, so allocations must have shape "
            f"[..., {layers}, {heads}, 4], not {list(shares.shape)}."
        )
    check_shares(shares)


def statistics_array(statistics: ArrayLike | None, shares: jax.Array) -> jax.Array:
    """A plus probe's token statistics as a checked array [..., 3], for shares [..., L, H, 4]."""
    values, shape = None if statistics is None else jnp.asarray(statistics), (*shares.shape[:-3], 3)
    if values is None or values.shape != shape:
        raise RoleBreakError(
            "A plus probe also reads each token's log-probability, entropy and position, so "
            f"`statistics` must have shape {list(shape)}, "
            f"not {None if values is None else list(values.shape)}."
        )
    check_finite(values, "statistics")
    return values


def check_both_classes(labels: np.ndarray, where: str) -> None:
    hallucinated = int(np.count_nonzero(labels))
    if hallucinated in (0, len(labels)):
        raise RoleBreakError(
            f"{where} hold {'only one class' if len(labels) else 'nothing'} "
            f"({len(labels) - hallucinated} faithful, {hallucinated} hallucinated), "
            "but both classes are needed. Add more labelled images."
        )


def check_settings(eps: float, C: ArrayLike) -> None:
    if is_traced(eps):
        raise RoleBreakError(
            "eps is a fixed part of a probe, so it cannot be traced. Bind it with "
            '`functools.partial`, or pass `static_argnames="eps"` to `jax.jit`.'
        )
    # Beyond these limits float32 rounds either setting to zero or infinity.
    for name, value, least, most in (("eps", eps, 1e-30, 1.0), ("C", C, 1e-12, 1e12)):
        if is_traced(value):
            continue
        number = value.item() if isinstance(value, jax.Array) and not value.ndim else value
        if not (isinstance(number, numbers.Real) and least <= float(number) <= most):
            raise RoleBreakError(f"{name} must be from {least:g} to {most:g}, not {value!r}.")


def warn_unless_converged(converged: ArrayLike, max_iterations: int) -> None:
    if not is_traced(converged) and not np.all(converged):
        message = f"The fit did not converge in {max_iterations} iterations."
        warnings.warn(f"{message} A smaller C converges sooner.", ConvergenceWarning, stacklevel=3)


def weights_array(row_weights: ArrayLike | None, rows: int) -> jax.Array | None:
    if row_weights is None:
        return None
    weights = jnp.asarray(row_weights, jnp.float32)
    if weights.shape != (rows,) or not (
        is_traced(weights) or (jnp.isfinite(weights) & (weights >= 0)).all()
    ):
        raise RoleBreakError(f"row_weights should be {rows} finite numbers, and none negative.")
    return weights
