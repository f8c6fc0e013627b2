"""Probes on one number a head, and on shares pooled by layer, which several claims share."""

from collections.abc import Iterator

import numpy as np

from rolebreak_jax.analysis.study import Study
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.method.sources import SOURCES


def source_share(study: Study, source: str) -> Method:
    return study.linear(f"share/{source}", lambda f: f.allocations[..., SOURCES.index(source)])


def layer_pooled(study: Study) -> Method:
    return study.linear("source/pooled", lambda f: f.allocations.mean(axis=2))


def indicators(study: Study) -> Iterator[tuple[str, str, Method]]:
    """The name, label and method of the paper's six indicators. Their inputs are [N, L, H]."""
    for source in SOURCES:
        yield source, f"{source} share", source_share(study, source)
    shares, eps = study.features.allocations, np.float32(study.eps)
    method = study.linear(
        "text_to_image", lambda _: np.log(shares[..., 2] + eps) - np.log(shares[..., 1] + eps)
    )
    yield method.name, "log(txt / img)", method
    method = study.linear("uniformity", lambda f: f.channel("image_entropy"), "image_entropy")
    yield method.name, "Image uniformity", method
