"""How well a word probe does on each kind of claim that its rows hold."""

import re
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import roc_auc_score

from rolebreak_jax.method.claim_kinds import KindFigures
from rolebreak_jax.store.mixing import OWN_RESPONSES, MixedFeatures

# Words are not tagged, so a row's kind is known only from its `kind`, such as "replace_att".
_NAMES = {
    "objects": r"obj(?:ect)?|noun",
    "colours": r"colou?r",
    "counts": r"count|number",
    "attributes": r"att(?:ribute)?|adjective",
    "relations": r"rel(?:ation)?",
    "actions": r"action|verb",
    "quoted text": r"text|ocr",
}
_ERRORS = dict.fromkeys(OWN_RESPONSES, "own") | {"pairs": "planted"}
_FEWEST_OF_A_CLASS = 20  # With fewer, an AUROC is too rough to count as a measurement.


def row_groups(rows: MixedFeatures) -> Iterator[tuple[str, str, bool, np.ndarray]]:
    """Yields each benchmark, kind and origin of labels that has rows, with their mask [N]."""
    # The kinds of a caption benchmark are those of its prompts, and not of its claims.
    kinds = np.where(np.isin(rows.subsets, OWN_RESPONSES[:2]), "", rows.kinds)
    columns = rows.subsets.tolist(), kinds.tolist(), rows.model_labelled.tolist()
    for benchmark, kind, by_model in dict.fromkeys(zip(*columns, strict=True)):
        mask = (rows.subsets == benchmark) & (kinds == kind) & (rows.model_labelled == by_model)
        yield benchmark, kind, by_model, mask


def measure_kinds(rows: MixedFeatures, logits: np.ndarray, tested: np.ndarray) -> list[KindFigures]:
    """The figures of each group that has enough rows in the mask `tested`. Both arrays are [N]."""
    figures = []
    for benchmark, kind, by_model, mask in row_groups(rows):
        labels = rows.labels[mask & tested]
        if np.bincount(labels, minlength=2).min() < _FEWEST_OF_A_CLASS:
            continue
        scores, doubts = logits[mask & tested], -rows.span_logprobs[mask & tested]
        figures.append(
            KindFigures(
                benchmark=benchmark,
                kind=kind,
                claims="objects" if benchmark == "coco" else _claims_of(kind),
                errors=_ERRORS.get(benchmark, "given"),
                model_labelled=by_model,
                rows=len(labels),
                auroc=float(roc_auc_score(labels, scores)),
                logprob_auroc=float(roc_auc_score(labels, doubts))
                if rows.manifest.has_logprobs
                else None,
            )
        )
    return figures


def _claims_of(kind: str) -> str:
    words = re.findall("[a-z]+", kind.lower())
    fits = (c for c, name in _NAMES.items() for w in words if re.fullmatch(f"(?:{name})s?", w))
    return next(fits, "")
