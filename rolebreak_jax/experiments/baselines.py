"""The methods of the main table: the detector, its baselines and the controls.

To add one, write its inputs and add a line to `all_methods`.
"""

import math

import numpy as np

from rolebreak_jax.experiments.learners import Linear, categorical, untrained
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.networks import Mlp, VibProbe
from rolebreak_jax.experiments.neural import Neural
from rolebreak_jax.experiments.plus import plus_inputs, tuned
from rolebreak_jax.extraction.features import Features
from rolebreak_jax.method.role import EPS, ilr
from rolebreak_jax.method.sources import IMAGE, SELF

# Later mentions are too rare to tell apart.
_LAST_ORDER = 15

# Published with batches of 1,024, which on a few thousand rows leave it undertrained. Smaller
# batches can overfit instead, so the best epoch is kept.
DHCP = Neural(
    network=Mlp((128,)), learning_rate=1e-3, batch_size=64, epochs=30, balanced=True, patience=8
)
# Four times the usual batch and learning rate: updating the weights is most of a small step's cost.
VIB_PROBE = Neural(
    network=VibProbe,
    learning_rate=8e-5,
    batch_size=128,
    epochs=50,
    weight_decay=1e-4,
    penalty_weight=3e-4,
    patience=8,
)


def meta_token_inputs(f: Features) -> np.ndarray:
    """Ten statistics of the unit, then each head's mean weight on an image token: [N, 10 + LH]."""
    top, second = np.exp(f.first_top_logprobs.T)
    statistics = [
        f.first_positions / f.response_lengths,
        f.occurrences,
        f.span_logprobs,
        f.cumulative_logprobs,
        f.cumulative_logprobs / (f.last_positions + 1),
        f.first_logprob_variances,
        f.first_entropies / math.log(f.manifest.model["vocabulary"]),
        1 - top,
        1 - top + second,
        f.first_top_logprobs[:, 0] - f.first_logprobs,
    ]
    image_tokens = np.maximum(f.source_counts[:, IMAGE, None], 1).astype(np.float32)
    attention = f.allocations[..., IMAGE].reshape(len(f), -1) / image_tokens
    return np.concatenate([np.stack(statistics, axis=1), attention], axis=1, dtype=np.float32)


def svar_layers(layers: int) -> slice:
    """Layers 5 to 18 of 32, and the same stretch of any other depth."""
    return slice(round(5 * layers / 32), round(19 * layers / 32))


def svar_score(f: Features) -> np.ndarray:
    shares = f.allocations[:, svar_layers(f.allocations.shape[1]), :, IMAGE]
    return -shares.mean(axis=2, dtype=float).sum(axis=1)


def lookback_ratios(f: Features) -> np.ndarray:
    """Each head's mean weight on a prompt token, over that plus its mean on a response token."""
    counts = f.source_counts[:, None, None].astype(np.float32)
    prompt = f.allocations[..., :SELF].sum(-1) / counts[..., :SELF].sum(-1)
    return prompt / (prompt + f.allocations[..., SELF] / counts[..., SELF])


def object_prior_inputs(f: Features) -> np.ndarray:
    """Categorical columns that describe a row without the model or the image."""
    # A category says nothing of a forced pair's label until it is crossed with the answer.
    context = (f.answers if f.manifest.unit == "answer" else f.repeats > 0).astype(str)
    crossed = np.strings.add(np.strings.add(context, " "), f.categories)
    order = np.minimum(f.orders, _LAST_ORDER).astype(str)
    return np.stack([f.categories, context, crossed, order], axis=1)


def all_methods(eps: float = EPS, C: float = 1.0) -> dict[str, Method]:
    """In the order of the table. `eps` is for the two detectors, and `C` for the paper's alone."""
    methods = [
        Method("role_break", lambda f: np.asarray(ilr(f.allocations, eps)), Linear(C, role=True)),
        Method("role_break_plus", lambda f: plus_inputs(f, eps), tuned),
        Method("avg_prob", lambda f: -f.logprobs, untrained),
        Method("avg_ent", lambda f: f.next_entropies, untrained),
        Method("predictive_entropy", lambda f: f.entropies, untrained),
        Method("svar", svar_score, untrained),
        Method("pas", lambda f: f.allocations[:, 0, :, SELF].mean(1, dtype=float), untrained),
        Method("answer_identity", lambda f: f.answers, Linear(), units=("answer",), control=True),
        Method(
            "object_prior",
            object_prior_inputs,
            categorical,
            units=("answer", "mention"),
            control=True,
        ),
        Method("lookback_lens", lookback_ratios, Linear()),
        Method("meta_token", meta_token_inputs, Linear()),
        Method("rep_probing", lambda f: f.channel("hidden"), Linear(), ("hidden",)),
        Method("dhcp", lambda f: f.channel("image_attention"), DHCP, ("image_attention",)),
        Method("vib_probe", lambda f: f.channel("head_outputs"), VIB_PROBE, ("head_outputs",)),
    ]
    return {method.name: method for method in methods}
