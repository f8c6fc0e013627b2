"""The linear probe on Role-Break residuals."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.detector import checks
from rolebreak_jax.detector.info import ProbeInfo
from rolebreak_jax.detector.logistic import MAX_ITERATIONS, fit_logistic
from rolebreak_jax.detector.role import EPS, Role, fit_role, ilr, role_break
from rolebreak_jax.errors import RoleBreakError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """`sigmoid(weights . role_break(ilr(allocations, eps), role) + bias)`."""

    role: Role  # [L, H, 3]
    weights: jax.Array  # [L, H, 3]
    bias: jax.Array  # []
    eps: float = dataclasses.field(default=EPS, metadata={"static": True})
    info: ProbeInfo | None = dataclasses.field(default=None, metadata={"static": True})


def fit_probe(
    allocations: ArrayLike,
    labels: ArrayLike,
    *,
    eps: float = EPS,
    C: float = 1.0,
    max_iterations: int = MAX_ITERATIONS,
) -> Probe:
    """Fits the role and the probe to allocations [N, L, H, 4]. Label 1 is hallucinated.

    `eps` is added to every share, and `C` is the inverse strength of the L2 penalty. It warns if
    the fit has not converged after `max_iterations`.
    """
    checks.check_settings(eps, C)
    shares, targets = np.asarray(allocations), np.asarray(labels)
    if shares.ndim != 4 or 0 in shares.shape[1:] or targets.shape != shares.shape[:1]:
        raise RoleBreakError(
            "A probe needs allocations of shape [N, L, H, 4] and labels of shape [N], "
            f"not {list(shares.shape)} and {list(targets.shape)}."
        )
    if len(wrong := np.flatnonzero(~np.isin(targets, (0, 1)))):
        raise RoleBreakError(
            "Labels must be 0 (faithful) or 1 (hallucinated), "
            f"but row {wrong[0]} has {targets.tolist()[wrong[0]]!r}."
        )
    checks.check_both_classes(targets, "The labels")
    checks.check_shares(shares)
    coords = ilr(shares, eps)
    role = fit_role(coords, targets == 0)
    residuals = np.asarray(role_break(coords, role)).reshape(len(targets), -1)
    every_row = np.ones((1, len(targets)), bool)
    fits = fit_logistic(residuals, targets, every_row, C=C, max_iterations=max_iterations)
    return Probe(
        role=role,
        weights=jnp.asarray(fits.weights.reshape(role.mean.shape), jnp.float32),
        bias=jnp.asarray(fits.biases[0], jnp.float32),
        eps=float(eps),
    )


def logits(probe: Probe, allocations: ArrayLike) -> jax.Array:
    """Log-odds of hallucination, [..., L, H, 4] -> [...]. They rank where probabilities tie."""
    shares = jnp.asarray(allocations)
    layers, heads, _ = probe.weights.shape
    if shares.shape[-3:] != (layers, heads, 4):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, so allocations must have shape "
            f"[..., {layers}, {heads}, 4], not {list(shares.shape)}."
        )
    checks.check_shares(shares)
    return _logits(probe, shares)


@jax.jit
def _logits(probe: Probe, allocations: jax.Array) -> jax.Array:
    residuals = role_break(ilr(allocations, probe.eps), probe.role)
    precision = jax.lax.Precision.HIGHEST
    return jnp.einsum("...LHB,LHB->...", residuals, probe.weights, precision=precision) + probe.bias


def predict(probe: Probe, allocations: ArrayLike) -> jax.Array:
    """The probability of hallucination, [..., L, H, 4] -> [...]."""
    return jax.nn.sigmoid(logits(probe, allocations))


def check_compatible(probe: Probe, model: Mapping[str, Any], prompt: Mapping[str, Any]) -> None:
    """Refuses a model or prompt format, as a manifest describes them, other than the probe's.

    A probe without `info` can be checked only for its numbers of layers and heads.
    """
    info = probe.info
    if info and any(info.model.get(key) != model.get(key) for key in ("family", "fingerprint")):
        raise RoleBreakError(
            f"This probe was trained for {_describe(info.model)}, not for {_describe(model)}. "
            "Heads play other roles in another model: train a probe on this one."
        )
    layers, heads, _ = probe.weights.shape
    if (model.get("layers", layers), model.get("heads", heads)) != (layers, heads):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, but {_describe(model)} has "
            f"{model.get('layers')} layers of {model.get('heads')}."
        )
    # Through JSON, as a saved probe has been, so that a tuple equals its list.
    if info and (found := _differences(*json.loads(json.dumps([info.prompt, dict(prompt)])))):
        raise RoleBreakError(
            f"This probe was trained with another prompt format ({'; '.join(found)}). "
            "Use the probe's settings, or train a probe with these."
        )


def _describe(model: Mapping[str, Any]) -> str:
    return (
        f"{model.get('name', 'a model')} "
        f"(family {model.get('family')}, fingerprint {model.get('fingerprint')})"
    )


def _differences(trained: Any, given: Any, path: tuple[str, ...] = ()) -> list[str]:
    if isinstance(trained, dict) and isinstance(given, dict):
        keys = sorted(trained.keys() | given.keys())
        return [d for k in keys for d in _differences(trained.get(k), given.get(k), (*path, k))]
    return [] if trained == given else [f"{'.'.join(path)}: {trained!r:.400}, not {given!r:.400}"]
