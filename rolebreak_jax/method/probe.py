"""The linear probe on Role-Break residuals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import checks
from rolebreak_jax.method.calibration import Calibration
from rolebreak_jax.method.info import ProbeInfo
from rolebreak_jax.method.logistic import MAX_ITERATIONS, fit_logistic
from rolebreak_jax.method.role import EPS, Role, fit_role, ilr, role_break

# What a plus probe also reads of the scored token. The entropy is that of its prediction.
STATISTICS = ("log-probability", "entropy", "position")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Plus:
    """A plus probe's further term: `weights . role_break(statistics, role)`."""

    role: Role  # [3]
    weights: jax.Array  # [3]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """`sigmoid(weights . role_break(ilr(allocations, eps), role) + bias)`."""

    role: Role  # [L, H, 3]
    weights: jax.Array  # [L, H, 3]
    bias: jax.Array  # []
    plus: Plus | None = None
    calibration: Calibration | None = None
    eps: float = dataclasses.field(default=EPS, metadata={"static": True})
    info: ProbeInfo | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def threshold(self) -> float:
        """The calibrated probability above which a unit is flagged; without calibration, 0.5."""
        calibration = self.calibration
        return float(calibration.probability(float(calibration.cut))) if calibration else 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
    """A logit, split exactly: it is the sum of `heads`, `statistics` and `bias`."""

    heads: jax.Array  # [..., L, H, 3]: what each balance of each head adds.
    statistics: jax.Array  # [..., 3]: what each token statistic adds; zeros unless a plus probe.
    bias: jax.Array  # []: the logit of a token that keeps every role.
    residuals: jax.Array  # [..., L, H, 3]: the departures behind `heads`, in standard deviations.

    @property
    def logit(self) -> jax.Array:
        return self.heads.sum((-3, -2, -1)) + self.statistics.sum(-1) + self.bias


def fit_probe(
    allocations: ArrayLike,
    labels: ArrayLike,
    *,
    statistics: ArrayLike | None = None,
    eps: float = EPS,
    C: float = 1.0,
    max_iterations: int = MAX_ITERATIONS,
) -> Probe:
    """Fits the role and the probe to allocations [N, L, H, 4]. Label 1 is hallucinated.

    `eps` is added to every share, and `C` is the inverse strength of the L2 penalty. It warns if
    the fit has not converged after `max_iterations`. With `statistics` [N, 3], each token's
    log-probability, entropy and position, it fits a plus probe.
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
    if statistics is not None:
        values = _checked_statistics(statistics, targets.shape)
        usual = fit_role(values, targets == 0)
        residuals = np.concatenate([residuals, role_break(values, usual)], axis=1)
    every_row = np.ones((1, len(targets)), bool)
    fits = fit_logistic(residuals, targets, every_row, C=C, max_iterations=max_iterations)
    weights, further = np.split(fits.weights[0].astype(np.float32), [role.mean.size])
    return Probe(
        role=role,
        weights=jnp.asarray(weights.reshape(role.mean.shape)),
        bias=jnp.asarray(fits.biases[0], jnp.float32),
        plus=None if statistics is None else Plus(usual, jnp.asarray(further)),
        eps=float(eps),
    )


def _checked_statistics(statistics: ArrayLike | None, rows: tuple[int, ...]) -> jax.Array:
    values, shape = None if statistics is None else jnp.asarray(statistics), (*rows, 3)
    if values is None or values.shape != shape:
        raise RoleBreakError(
            f"A plus probe also reads each token's {', '.join(STATISTICS)}, so `statistics` must "
            f"have shape {list(shape)}, not {None if values is None else list(values.shape)}."
        )
    checks.check_finite(values, "statistics")
    return values


def _checked_inputs(
    probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None
) -> tuple[jax.Array, jax.Array | None]:
    shares = jnp.asarray(allocations)
    layers, heads, _ = probe.weights.shape
    if shares.shape[-3:] != (layers, heads, 4):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, so allocations must have shape "
            f"[..., {layers}, {heads}, 4], not {list(shares.shape)}."
        )
    checks.check_shares(shares)
    return shares, _checked_statistics(statistics, shares.shape[:-3]) if probe.plus else None


def explain(
    probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None = None
) -> Explanation:
    """Splits the raw logit by head and balance. The arguments are `predict`'s."""
    return _explain(probe, *_checked_inputs(probe, allocations, statistics))


@jax.jit
def _explain(probe: Probe, allocations: jax.Array, statistics: jax.Array | None) -> Explanation:
    residuals = role_break(ilr(allocations, probe.eps), probe.role)
    further = jnp.zeros((*residuals.shape[:-3], len(STATISTICS)))
    if probe.plus and statistics is not None:
        further = role_break(statistics, probe.plus.role) * probe.plus.weights
    return Explanation(
        heads=residuals * probe.weights, statistics=further, bias=probe.bias, residuals=residuals
    )


def logits(probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None = None) -> jax.Array:
    """Raw log-odds of hallucination, [..., L, H, 4] -> [...]. They rank where probabilities tie."""
    return _logits(probe, *_checked_inputs(probe, allocations, statistics))


@jax.jit
def _logits(probe: Probe, allocations: jax.Array, statistics: jax.Array | None) -> jax.Array:
    return _explain(probe, allocations, statistics).logit


def predict(
    probe: Probe,
    allocations: ArrayLike,
    statistics: ArrayLike | None = None,
    *,
    calibrated: bool = False,
) -> jax.Array:
    """The probability of hallucination, [..., L, H, 4] -> [...].

    It is the paper's raw probability. `calibrated` gives `detect`'s instead, to compare with
    `probe.threshold`; the two are the same for a probe without calibration. Only a plus probe
    reads `statistics` [..., 3]: each token's log-probability, entropy and position.
    """
    odds = logits(probe, allocations, statistics)
    if calibrated and probe.calibration:
        odds = probe.calibration.slope * odds + probe.calibration.intercept
    return jax.nn.sigmoid(odds)
