"""From allocations to a trained, saved and applied probe, with the pure functions alone.

    python examples/pure_functions.py PROBE_FOLDER

It needs no model. The allocations are made up; for real ones, use `rb.load_features(workdir)`.
"""

import sys

import jax
import numpy as np
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb

# 1,000 tokens of a model with 4 layers of 6 heads. Every head has its own habits, and on a
# hallucinated token one head gives less of its attention to the image.
rng = np.random.default_rng(0)
labels = rng.integers(2, size=1000)
scores = 2 * rng.normal(size=(4, 6, 4)) + 0.5 * rng.normal(size=(1000, 4, 6, 4))
scores[labels == 1, 2, 5, 1] -= 1.5
allocations = jax.nn.softmax(scores)  # [N, L, H, 4]: sys, img, txt, slf.
fold = np.arange(1000) % 5  # With real data, keep all the tokens of an image in one fold.

# Train on four folds, and save the probe.
probe = rb.fit_probe(allocations, labels, mask=fold != 0)
rb.save_probe(sys.argv[1], probe)

# Load it, and apply it to the fifth fold.
probe = rb.load_probe(sys.argv[1])
probabilities = rb.predict(probe, allocations[fold == 0])
print(f"Held-out AUROC: {roc_auc_score(labels[fold == 0], probabilities):.3f}")

# Ask which head made it suspect the hallucinated tokens.
terms = rb.explain(probe, allocations[labels == 1]).heads.sum(-1).mean(0)  # [L, H]
layer, head = np.unravel_index(terms.argmax(), terms.shape)
print(f"Most telling: layer {layer}, head {head}")

# The fit is a pure function, so one call of `vmap` trains a probe for each fold.
masks = fold != np.arange(5)[:, None]
probes = jax.vmap(lambda mask: rb.fit_probe(allocations, labels, mask=mask))(masks)
by_fold = jax.vmap(rb.predict, in_axes=(0, None))(probes, allocations)  # [5, N]
print(f"Cross-validated AUROC: {roc_auc_score(labels, by_fold[fold, np.arange(1000)]):.3f}")
