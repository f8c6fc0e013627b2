"""Checks of arrays and settings. Those of values pass over arrays that JAX is tracing."""

import numbers

import jax
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.errors import RoleBreakError, some_of


def is_traced(values: object) -> bool:
    return isinstance(values, jax.core.Tracer)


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


def check_both_classes(labels: np.ndarray, where: str) -> None:
    hallucinated = int(np.count_nonzero(labels))
    if hallucinated in (0, len(labels)):
        raise RoleBreakError(
            f"{where} hold {'only one class' if len(labels) else 'nothing'} "
            f"({len(labels) - hallucinated} faithful, {hallucinated} hallucinated), "
            "but both classes are needed. Add more labelled images."
        )


def check_settings(eps: float, C: float) -> None:
    # Beyond these limits float32 loses either setting to zero or infinity.
    for name, value, least, most in (("eps", eps, 1e-30, 1.0), ("C", C, 1e-12, 1e12)):
        if not (isinstance(value, numbers.Real) and least <= float(value) <= most):
            raise RoleBreakError(f"{name} must be from {least:g} to {most:g}, not {value!r}.")
