"""Pairs of a hallucinated and a faithful token from the same response."""

import numpy as np

from rolebreak_jax.analysis.effects import match_by_position
from rolebreak_jax.analysis.study import NotApplicableError, Study

# With fewer, a half has so few sign patterns that the null cannot reach the significance level.
_LEAST_IMAGES = 16


def require_images(image_ids: np.ndarray, what: str) -> None:
    """Raises NotApplicableError if too few images have `what`, a phrase for the message."""
    if (count := len(np.unique(image_ids))) < _LEAST_IMAGES:
        raise NotApplicableError(
            f"It needs {_LEAST_IMAGES} images with {what}, and there are {count}. "
            "Extract more images."
        )


def matched_pairs(study: Study) -> np.ndarray:
    """Row indices [P, 2]: a hallucinated token, and its faithful partner in the same response."""
    features = study.features
    pairs = match_by_position(features.positions, features.labels, features.example_ids)
    what = "a faithful and a hallucinated token in one response"
    require_images(features.image_ids[pairs[:, 0]], what)
    return pairs
