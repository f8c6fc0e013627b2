"""One self-contained page that shows a detection, and the reasons for each score in plain words."""

import base64
import difflib
import io
import re
from collections.abc import Sequence

import jax
import numpy as np
from PIL import Image

from rolebreak_jax import storage
from rolebreak_jax.detection.notes import (
    flagging_rule,
    remarks,
    repair_heading,
    repair_warnings,
    warnings,
)
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.method.probe import STATISTICS, Explanation
from rolebreak_jax.report.pages import render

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


_LARGEST_SIDE = 640


def _picture(image: Image.Image) -> str:
    small, file = image.convert("RGB"), io.BytesIO()
    small.thumbnail((_LARGEST_SIDE, _LARGEST_SIDE))
    small.info.clear()  # A page is for sharing, and a photograph's comments may be private.
    small.save(file, "JPEG", quality=85, subsampling=0)
    return base64.b64encode(file.getvalue()).decode()


def caption_of(span: ScoredSpan) -> dict[str, object]:
    """The figure that follows a span on a page, and the label that a screen reader gives it."""
    return {
        "percent": f"{span.probability:.0%}" + ("?" if span.unfamiliar else ""),
        "label": f"\u201c{span.text}\u201d: {span.probability:.1%}, "
        + ("flagged" if span.flagged else "not flagged")
        + (", unfamiliar" if span.unfamiliar else "")
        + (", as where it was first said" if span.repeated else ""),
    }


def reasons_for(span: ScoredSpan, explanation: Explanation, evidence: str) -> dict[str, object]:
    """What the panel of `why.js` shows for a span."""
    explanation = jax.device_get(explanation)  # Sums of JAX's arrays would each be compiled.
    return {
        "heads": explanation.heads.shape[1],
        "thousandths": np.rint(1000 * np.sum(explanation.heads, -1)).astype(int).ravel().tolist(),
        "direction": f"The heads that {'raised' if span.flagged else 'lowered'} its score most",
        "reasons": top_heads(explanation, evidence, raising=span.flagged),
        "sum": logit_in_words(explanation),
    }


def _repair(repaired: Detection) -> dict[str, object]:
    """The repaired response in pieces, each with whether it is new."""
    old, new = (re.findall(r"\s*(?:\w+|\S)", t) for t in (repaired.original or "", repaired.text))
    changes = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
    pieces = [("".join(new[a:b]), kind != "equal") for kind, _, _, a, b in changes if a < b]
    return {
        "heading": repair_heading(repaired),
        "pieces": pieces if old != new else [],
        "warnings": repair_warnings(repaired),
    }


def write_detection_page(
    path: storage.PathLike,
    detection: Detection,
    explanations: Sequence[Explanation],
    evidence: Image.Image | str,
) -> None:
    """Writes an HTML page that needs no other file and makes no network request.

    Args:
      path: The file to write.
      detection: The verdict to show. A repaired response is shown under its original.
      explanations: One for each of the detection's spans or, after a repair, of the original's.
      evidence: The image or the passage that the model was given.
    """
    repair = _repair(detection) if detection.before else None
    detection = detection.before or detection
    spans, text = detection.spans, detection.text
    ends = [0, *(span.end for span in spans)]
    units = [
        {
            "before": text[end : span.start],
            "text": span.text,
            "probability": span.probability,
            "unfamiliar": span.unfamiliar,
            "flagged": span.flagged,
            **caption_of(span),
        }
        for span, end in zip(spans, ends, strict=False)
    ]
    noun = "passage" if isinstance(evidence, str) else "image"
    data = {
        "first": max(range(len(spans)), key=lambda index: spans[index].probability, default=0),
        "units": [reasons_for(*pair, noun) for pair in zip(spans, explanations, strict=True)],
    }
    flagged = sum(span.flagged for span in spans)
    page = render(
        "detection.html",
        prompt=detection.prompt,
        units=units,
        rest=text[ends[-1] :],
        headline=f"{flagged} of {len(spans)} flagged" if spans else "nothing scored",
        repair=repair,
        truncated=detection.truncated,
        warnings=warnings(detection),
        remarks=remarks(detection),
        rule=flagging_rule(detection),
        passage=evidence if isinstance(evidence, str) else "",
        picture="" if isinstance(evidence, str) else _picture(evidence),
        data=data,
    )
    storage.write_text(path, page)
