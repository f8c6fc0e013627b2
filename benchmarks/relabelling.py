"""Real features under labels that mean nothing, and with an effect planted on such labels."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from rolebreak_jax.method.role import EPS
from rolebreak_jax.store.features import Features

Shuffle = Callable[[Features, np.random.Generator], Features]


def _permute_labels(features: Features, groups: np.ndarray, rng: np.random.Generator) -> Features:
    labels = np.empty_like(features.labels)
    in_random_order = np.lexsort([rng.random(len(labels)), groups])
    labels[np.argsort(groups, kind="stable")] = features.labels[in_random_order]
    return dataclasses.replace(features, labels=labels)


def _places(features: Features) -> np.ndarray:
    """Each row's position. Forced answers all have the same one, so the word stands in for it."""
    return features.answers if (features.answers >= 0).all() else features.positions


def within_responses(features: Features, rng: np.random.Generator) -> Features:
    """Every caption or question keeps its number of hallucinated tokens."""
    return _permute_labels(features, features.example_ids, rng)


def within_positions(features: Features, rng: np.random.Generator) -> Features:
    """Every position keeps its rate of hallucination, so the labels depend on position alone."""
    return _permute_labels(features, _places(features), rng)


def steep_in_position(features: Features, rng: np.random.Generator) -> Features:
    """Labels that follow position far more closely than real ones, so that a probe reads them."""
    places = _places(features)
    chances = expit(2 * (places - places.mean()) / places.std() - 1)
    return dataclasses.replace(features, labels=(rng.random(len(places)) < chances).astype(int))


def heads_shuffled(features: Features, rng: np.random.Generator) -> Features:
    """Each row's heads are put in an order of their own, so no head has a role."""
    heads = features.allocations.reshape(len(features), -1, 4)
    order = rng.random(heads.shape[:2]).argsort(axis=1)
    shuffled = np.take_along_axis(heads, order[..., None], axis=1)
    return dataclasses.replace(features, allocations=shuffled.reshape(features.allocations.shape))


LABEL_SHUFFLES: dict[str, Shuffle] = {
    shuffle.__name__: shuffle for shuffle in (within_responses, within_positions, steep_in_position)
}


def _centred_logs(features: Features) -> np.ndarray:
    """The logarithms of the shares less their mean over the rows and the sources, [N, heads, 4]."""
    logs = np.log(features.allocations.reshape(len(features), -1, 4) + EPS)
    # Yes and No lie far apart, so scaling about their common mean would plant a large shift too.
    for answer in np.unique(features.answers):
        logs[features.answers == answer] -= logs[features.answers == answer].mean(axis=0)
    return logs - logs.mean(axis=-1, keepdims=True)


def _shifted(features: Features, shift: np.ndarray) -> Features:
    """Adds `shift` [N, heads, 4] to the logarithms of the shares."""
    shares = features.allocations * np.exp(shift).reshape(features.allocations.shape)
    shares /= shares.sum(axis=-1, keepdims=True)
    return dataclasses.replace(features, allocations=shares.astype(np.float32))


def plant_pattern(features: Features, rng: np.random.Generator, size: float = 3.0) -> Features:
    """Gives shuffled labels an effect like the one that the paper finds.

    In the fifth of the heads that divide their attention most evenly, two sources rise and two fall
    on hallucinated tokens. These heads also get noise on every token, so that the classes overlap:
    they lie about `size` standard deviations apart, and the default allows an AUROC of about 0.98.
    In all heads, hallucinated tokens stray a tenth further from the mean.
    """
    features = within_responses(features, rng)
    logs, labels = _centred_logs(features), features.labels[:, None, None]
    least_share = np.median(features.allocations, axis=0).reshape(-1, 4).min(axis=-1)
    heads = np.argsort(-least_share)[: len(least_share) // 5]
    ways = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    signs = np.resize(np.stack([ways, -ways], axis=1).reshape(-1, 4), (len(heads), 4))
    moves = labels * signs * size / np.linalg.norm(signs)
    moves += rng.standard_normal(moves.shape)
    shift = 0.1 * labels * logs
    shift[:, heads] += moves * logs[:, heads].std(axis=(0, 2))[:, None]
    return _shifted(features, shift)


def plant_kinds(features: Features, rng: np.random.Generator, size: float = 3.0) -> Features:
    """Gives shuffled labels the three kinds of hallucination in the paper's case study.

    Each hallucinated token has more attention on the image, more on the response, or less on the
    image, by `size` of each head's standard deviations.
    """
    features = within_responses(features, rng)
    kinds = rng.choice([[0, 1, 0, 0], [0, 0, 0, 1], [0, -1, 0, 0]], len(features))
    moves = size * (features.labels[:, None] * kinds)[:, None]
    return _shifted(features, moves * _centred_logs(features).std(axis=0))
