"""Why a unit got its score, in plain words."""

import numpy as np

from rolebreak_jax.method.probe import STATISTICS, Explanation

# For each balance: the source that it measures, what that source is compared with, and the sign
# with which the balance moves when the head attends more to that source.
_BALANCES = (
    ("the response", "everything before it", -1),
    ("the {evidence}", "the prompt's text", 1),
    ("the question", "the system text", -1),
)
_TOP_HEADS = 5


def _degree(deviations: float) -> str:
    return "far " if deviations >= 3 else "" if deviations >= 1 else "a little "


def top_heads(explanation: Explanation, evidence: str, *, raising: bool) -> list[dict[str, object]]:
    """Describes the heads that moved one unit's logit most, each by its most telling balance.

    Args:
      explanation: Of one unit, so that its `heads` are [L, H, 3].
      evidence: What to call the evidence: "image" or "passage".
      raising: True for the heads that raised the logit, and False for those that lowered it.
    """
    sign, residuals = 1 if raising else -1, np.asarray(explanation.residuals)
    pushes = sign * np.asarray(explanation.heads)
    totals, reasons = pushes.sum(-1), []
    for index in np.argsort(-totals, axis=None, kind="stable")[:_TOP_HEADS]:
        layer, head = divmod(int(index), totals.shape[1])
        if totals[layer, head] <= 0:
            break
        balance = int(pushes[layer, head].argmax())
        subject, against, direction = _BALANCES[balance]
        change = direction * float(residuals[layer, head, balance])
        amount = _degree(abs(change)) + ("more" if change > 0 else "less")
        reasons.append(
            {
                "layer": layer,
                "head": head,
                "logit": round(sign * float(totals[layer, head]), 3),
                "words": f"Layer {layer} head {head} looked at {subject.format(evidence=evidence)} "
                f"{amount} than it usually does.",
                "detail": f"{abs(change):.1f} standard deviations, against {against}",
            }
        )
    return reasons


def logit_in_words(explanation: Explanation) -> str:
    """One unit's raw logit, with the terms that sum to it."""
    terms = {"heads": np.sum(explanation.heads), "bias": explanation.bias}
    if np.any(explanation.statistics):
        terms |= zip(STATISTICS, explanation.statistics, strict=True)
    parts = ", ".join(f"{name} {float(value):+.2f}" for name, value in terms.items())
    return f"Raw logit {float(explanation.logit):+.2f}: {parts}."
