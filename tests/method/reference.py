"""The detector in float64 NumPy and scikit-learn, straight from the paper's equations."""

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def balances(allocations, eps=1e-6):
    shares = np.asarray(allocations, float) + eps
    sys, img, txt, slf = np.moveaxis(shares / shares.sum(-1, keepdims=True), -1, 0)
    first = np.sqrt(3 / 4) * np.log((sys * img * txt) ** (1 / 3) / slf)
    second = np.sqrt(2 / 3) * np.log(img / np.sqrt(sys * txt))
    return np.stack([first, second, np.sqrt(1 / 2) * np.log(sys / txt)], axis=-1)


def logistic(features, labels, C=1.0):
    model = LogisticRegression(solver="newton-cholesky", tol=1e-10, max_iter=200)
    # scikit-learn is dropping `C`. Weighing every row by C gives the same objective.
    weights = {"logisticregression__sample_weight": np.full(len(labels), C)}
    pipeline = make_pipeline(StandardScaler(), model)
    return pipeline.fit(np.asarray(features, float), labels, **weights)


def probabilities(train, labels, test, eps=1e-6, C=1.0):
    seen, unseen = (balances(x, eps).reshape(len(x), -1) for x in (train, test))
    mean, std = seen[labels == 0].mean(0), seen[labels == 0].std(0)
    varies = std > 1e-5
    seen, unseen = ((x - mean)[:, varies] / std[varies] for x in (seen, unseen))
    return logistic(seen, labels, C).predict_proba(unseen)[:, 1]


def correlated_allocations(rows=500, layers=4, heads=5, seed=0):
    """Heads that move together, with shares over many orders of magnitude, and noisy labels."""
    rng = np.random.default_rng(seed)
    factors, shape = rng.normal(size=(rows, 6)), (layers, heads, 4)
    scores = np.tensordot(factors, rng.normal(size=(6, *shape)), 1) / 2
    scores += 3 * rng.normal(size=shape) + 0.3 * rng.normal(size=(rows, *shape))
    labels = 3 * factors[:, 0] + rng.logistic(size=rows) > 1
    return softmax(scores, axis=-1).astype(np.float32), labels.astype(int)
