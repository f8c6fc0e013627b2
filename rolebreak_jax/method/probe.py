"""The detector: a linear probe on the Role-Break residuals of all heads, the paper's equation 8.

Axes: N tokens, L layers, H heads.
"""

import dataclasses
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rolebreak_jax.method import checks
from rolebreak_jax.method.calibration import Calibration
from rolebreak_jax.method.logistic import MAX_ITERATIONS, fit_logistic
from rolebreak_jax.method.out_of_distribution import TrainingDistribution
from rolebreak_jax.method.record import ProbeInfo
from rolebreak_jax.method.role import EPS, Role, fit_role, ilr, role_break
from rolebreak_jax.padding import in_bucket

# A "plus" probe, which is not in the paper, also reads these three numbers of the scored token.
# The entropy is that of the distribution which predicted the token.
STATISTICS = ("log-probability", "entropy", "position")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """A trained detector: `sigmoid(weights . role_break(ilr(allocations, eps), role) + bias)`."""

    role: Role  # [L, H, 3]
    weights: jax.Array  # [L, H, 3]
    bias: jax.Array  # []
    # The next three parts are optional, and are not in the paper.
    plus: "Plus | None" = None
    calibration: Calibration | None = None
    familiar: TrainingDistribution | None = None
    eps: float = dataclasses.field(default=EPS, metadata={"static": True})
    info: ProbeInfo | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def threshold(self) -> float:
        """The calibrated probability above which `detect` flags; without calibration, 0.5."""
        calibration = self.calibration
        return float(calibration.probability(float(calibration.cut))) if calibration else 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Plus:
    """The term that a plus probe adds to the logit: `weights . role_break(statistics, role)`."""

    role: Role  # [3]
    weights: jax.Array  # [3]


@overload
def fit_probe(
    allocations: ArrayLike, labels: ArrayLike, *, return_converged: Literal[True], **options: Any
) -> tuple[Probe, jax.Array]: ...
@overload
def fit_probe(allocations: ArrayLike, labels: ArrayLike, **options: Any) -> Probe: ...
def fit_probe(  # type: ignore[misc]
    allocations: ArrayLike,
    labels: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    statistics: ArrayLike | None = None,
    eps: float = EPS,
    C: float = 1.0,
    max_iterations: int = MAX_ITERATIONS,
    return_converged: bool = False,
    row_weights: ArrayLike | None = None,
) -> Probe | tuple[Probe, jax.Array]:
    """Trains the detector: first the role, then the weights and bias of equation 8.

    It works under `jit` and `vmap`. There it can neither check values nor warn, so bad values,
    such as labels of only one class, give a probe of NaN.

    Args:
      allocations: [N, L, H, 4], each head's shares of the four sources.
      labels: [N], 1 for a hallucinated token and 0 for a faithful one.
      mask: [N], boolean: the rows to train on, by default all. Map over it to fit many folds.
      statistics: [N, 3], each token's `STATISTICS`. Giving them makes it a plus probe.
      eps: added to every share. It cannot be traced.
      C: the inverse strength of the L2 penalty, as in scikit-learn.
      max_iterations: a fit that needs more is returned as it stands, with a `ConvergenceWarning`.
      return_converged: also return whether the fit converged, in place of the warning.
      row_weights: [N], how much each row counts in the loss, as scikit-learn's `sample_weight`.

    Returns:
      The probe, or with `return_converged` the probe and a boolean.
    """
    checks.check_settings(eps, C)
    *values, mask = checks.training_arrays(allocations, statistics, labels, mask)
    arrays = *values, checks.weights_array(row_weights, len(mask)), mask
    if not checks.is_traced(*arrays):
        # Masked-out rows are added, so that nearby numbers of rows share one compilation.
        arrays = in_bucket(*arrays)
    probe, converged = _fit(*arrays, float(eps), C, max_iterations)
    probe = dataclasses.replace(probe, eps=float(eps))
    if return_converged:
        return probe, converged
    checks.warn_unless_converged(converged, max_iterations)
    return probe


@jax.jit
def _fit(
    shares: jax.Array,
    statistics: jax.Array | None,
    labels: jax.Array,
    row_weights: jax.Array | None,
    mask: jax.Array,
    eps: float,
    C: float,
    max_iterations: int,
) -> tuple[Probe, jax.Array]:
    """Fits the probe. In the paper, that takes five steps:

    1. `coords = ilr(shares)` gives each head's three balances.
    2. `role = fit_role(coords, faithful)` gives their mean and deviation on faithful tokens.
    3. `residuals = role_break(coords, role)`, by equation 7.
    4. The residuals are standardised over all the training rows.
    5. A logistic regression on those gives the weights and the bias.

    Step 4 undoes the shift and scale of step 3, so regressing on the balances finds the same
    function. This code takes that shortcut, which lets folds with different roles share one matrix.
    It then rewrites the result as weights on the residuals.
    """
    coords = ilr(shares, eps).reshape(len(shares), -1)
    if statistics is not None:
        coords = jnp.concatenate([coords, statistics], axis=1)
    role = fit_role(coords, mask & (labels == 0))
    counts = 1.0 if row_weights is None else row_weights
    fit = fit_logistic(coords, labels, mask, C, role.std != 0, max_iterations, counts)
    # Substitute coords = role.mean + role.std * residuals, which is equation 7 turned round.
    weights = fit.weights * role.std
    bias = fit.bias + jnp.sum(fit.weights * (role.mean - fit.mean))

    # The first 3LH entries go back to [L, H, 3]. Any others are a plus probe's statistics.
    shape, size = (*shares.shape[1:3], 3), 3 * shares.shape[1] * shares.shape[2]
    role_and_weights = role, weights
    role, weights = jax.tree.map(lambda flat: flat[:size].reshape(shape), role_and_weights)
    rest = jax.tree.map(lambda flat: flat[size:], role_and_weights)
    plus = None if statistics is None else Plus(*rest)
    return Probe(role=role, weights=weights, bias=bias, plus=plus), fit.converged


def predict(
    probe: Probe,
    allocations: ArrayLike,
    statistics: ArrayLike | None = None,
    *,
    calibrated: bool = False,
) -> jax.Array:
    """The probability that each token is hallucinated: equation 8.

    Args:
      probe: from `fit_probe` or `load_probe`.
      allocations: [..., L, H, 4], each head's shares of the four sources.
      statistics: [..., 3], each token's `STATISTICS`. Only a plus probe reads them.
      calibrated: give the probability that `detect` reports and compares with `probe.threshold`,
        in place of the paper's. The two are the same for a probe that has no calibration.

    Returns:
      [...], from 0 to 1.
    """
    log_odds = logits(probe, allocations, statistics)
    if calibrated and probe.calibration:
        log_odds = probe.calibration.slope * log_odds + probe.calibration.intercept
    return jax.nn.sigmoid(log_odds)


def logits(probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None = None) -> jax.Array:
    """The log-odds `w . r + b` of equation 8, [..., L, H, 4] -> [...].

    Each is the sum of the terms that `explain` gives. Use them to rank tokens, because they stay
    apart where float32 probabilities would all round to 1.
    """
    return _logits(probe, *_checked(probe, allocations, statistics))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
    """The terms of a logit, which is exactly the sum of `heads`, `statistics` and `bias`."""

    heads: jax.Array  # [..., L, H, 3]: what each balance of each head adds.
    statistics: jax.Array  # [..., 3]: what each token statistic adds; zeros unless a plus probe.
    bias: jax.Array  # []: the logit of a token on which every head keeps its role.
    residuals: jax.Array  # [..., L, H, 3]: the departures behind `heads`, in standard deviations.

    @property
    def logit(self) -> jax.Array:
        return self.heads.sum((-3, -2, -1)) + self.statistics.sum(-1) + self.bias


def explain(
    probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None = None
) -> Explanation:
    """Splits each token's logit into one term for each head and balance.

    The arguments are those of `predict`. The logit is the paper's, before any calibration.
    """
    return _explain(probe, *_checked(probe, allocations, statistics))


@jax.jit
def _explain(probe: Probe, shares: jax.Array, statistics: jax.Array | None) -> Explanation:
    residuals = role_break(ilr(shares, probe.eps), probe.role)
    plus_terms = jnp.zeros((*residuals.shape[:-3], len(STATISTICS)))
    if probe.plus and statistics is not None:
        plus_terms = role_break(statistics, probe.plus.role) * probe.plus.weights
    return Explanation(
        heads=residuals * probe.weights, statistics=plus_terms, bias=probe.bias, residuals=residuals
    )


@jax.jit
def _logits(probe: Probe, shares: jax.Array, statistics: jax.Array | None) -> jax.Array:
    return _explain(probe, shares, statistics).logit


def _checked(
    probe: Probe, allocations: ArrayLike, statistics: ArrayLike | None
) -> tuple[jax.Array, jax.Array | None]:
    shares = jnp.asarray(allocations)
    checks.check_heads(shares, *probe.weights.shape[:2])
    return shares, checks.statistics_array(statistics, shares) if probe.plus else None
