"""Tells whether finished work came from the features that a workdir holds now."""

import dataclasses
import hashlib
import json

from rolebreak_jax.extraction.features import Features


def features_digest(features: Features) -> str:
    manifest = json.dumps(dataclasses.asdict(features.manifest), sort_keys=True)
    digest = hashlib.sha256(manifest.encode())
    measured = features.logprobs if features.manifest.has_logprobs else features.allocations
    for column in (features.ids, features.labels, measured):
        digest.update(column.tobytes())
    return digest.hexdigest()
