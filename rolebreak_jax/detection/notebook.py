"""How a notebook shows a `Detection`: as marked text, with no script and no style sheet."""

from html import escape
from typing import TYPE_CHECKING

from rolebreak_jax.detection import notes

if TYPE_CHECKING:
    from rolebreak_jax.detection.results import Detection, ScoredSpan


def as_html(detection: "Detection") -> str:
    scored = detection.before or detection
    parts = [_marked_text(scored)]
    if detection.before:
        parts.append(f"<p><b>{escape(notes.repair_heading(detection))}</b></p>")
        parts += [_marked_text(detection)] if detection.text != scored.text else []
    lines = [
        notes.flagging_rule(scored),
        *notes.warnings(scored),
        *notes.repair_warnings(detection),
    ]
    lines = list(dict.fromkeys([*lines, *notes.remarks(scored)]))
    parts.append(f"<p><small>{'<br>'.join(map(escape, lines))}</small></p>")
    # These classes keep a notebook from reading the text between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _marked_text(detection: "Detection") -> str:
    html, end = "", 0
    for span in detection.spans:
        html += escape(detection.text[end : span.start]) + _word(span)
        end = span.end
    html += escape(detection.text[end:])
    return f'<p dir="auto" style="white-space: pre-wrap; line-height: 1.7">{html}</p>'


def _word(span: "ScoredSpan") -> str:
    style = f"background-color: rgba(230, 120, 0, {0.8 * span.probability:.3f}); text-decoration: "
    style += "underline wavy; font-weight: bold" if span.flagged else "underline dotted"
    percent = f"{span.probability:.0%}" + ("?" if span.unfamiliar else "")
    word = f'<span style="{style}" title="{percent}">{escape(span.text)}</span>'
    return f"{word}<sup>{percent}</sup>" if span.flagged else word
