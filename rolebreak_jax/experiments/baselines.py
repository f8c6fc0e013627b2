"""The methods of the paper's Table 1 and more: the detector, its baselines and the controls.

To add one, write a function that gives its inputs, and add a line to `all_methods`.
"""

import dataclasses
import math

import numpy as np

from rolebreak_jax.experiments.learners import Detector, Linear, categorical, untrained
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.neural import Mlp, Neural, VibProbe
from rolebreak_jax.experiments.tuning import TunedDetector, plus_inputs
from rolebreak_jax.method.role import EPS
from rolebreak_jax.method.sources import IMAGE, SELF
from rolebreak_jax.store.features import Features

# The object prior counts all mentions after this one as one group, since they are rare.
_LAST_ORDER = 15

# The recipe of DHCP's released code, and that of VIB-Probe's public reimplementation.
ORIGINAL_DHCP = Neural(
    network=Mlp((128,)), learning_rate=1e-3, batch_size=1024, epochs=30, balanced=True
)
ORIGINAL_VIB_PROBE = Neural(
    network=VibProbe,
    learning_rate=2e-5,
    batch_size=32,
    epochs=50,
    weight_decay=1e-4,
    penalty_weight=3e-4,
    patience=8,
)
# On a few thousand rows, batches of 1,024 make very few updates. Small batches can overfit
# instead, so the number of epochs is chosen on validation images.
DHCP = dataclasses.replace(ORIGINAL_DHCP, batch_size=64, patience=8)
# Most of a small step's time goes to updating the weights, so larger steps finish sooner.
VIB_PROBE = dataclasses.replace(ORIGINAL_VIB_PROBE, learning_rate=8e-5, batch_size=128)


def meta_token_inputs(f: Features) -> np.ndarray:
    """MetaToken's ten statistics, then each head's mean weight on an image token: [N, 10 + LH]."""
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
    """SVAR reads layers 5 to 18 of 32. Other depths get the same fractions of their layers."""
    return slice(round(5 * layers / 32), round(19 * layers / 32))


def svar_score(f: Features) -> np.ndarray:
    """Minus the image's share, averaged over heads and summed over the middle layers: [N]."""
    shares = f.allocations[:, svar_layers(f.manifest.all_layers), :, IMAGE]
    return -shares.mean(axis=2, dtype=float).sum(axis=1)


def lookback_ratios(f: Features) -> np.ndarray:
    """p / (p + r), for a head's mean weights p on prompt and r on response tokens: [N, L, H]."""
    counts = f.source_counts[:, None, None].astype(np.float32)
    prompt = f.allocations[..., :SELF].sum(-1) / counts[..., :SELF].sum(-1)
    return prompt / (prompt + f.allocations[..., SELF] / counts[..., SELF])


def object_prior_inputs(f: Features) -> np.ndarray:
    """Four categorical columns that describe a row without the model or the image: [N, 4]."""
    # Of a question's two forced answers one is wrong, whatever its object. Only the object and
    # the answer together can predict the label.
    context = (f.answers if f.manifest.scored_unit.is_short_answer else f.repeats > 0).astype(str)
    crossed = np.strings.add(np.strings.add(context, " "), f.categories)
    order = np.minimum(f.orders, _LAST_ORDER).astype(str)
    return np.stack([f.categories, context, crossed, order], axis=1)


def all_methods(
    eps: float = EPS, C: float = 1.0, original_recipes: bool = False
) -> dict[str, Method]:
    """Defines every method that `evaluate` can measure.

    Args:
      eps: Added to every share before the logarithms, by role_break and role_break_plus.
      C: The inverse strength of role_break's L2 penalty. No other method uses it.
      original_recipes: Whether DHCP and VIB-Probe train with their original settings, instead of
        those adapted to a few thousand rows.

    Returns:
      The methods by name, in the order in which tables list them.
    """
    dhcp, vib_probe = (ORIGINAL_DHCP, ORIGINAL_VIB_PROBE) if original_recipes else (DHCP, VIB_PROBE)
    methods = [
        Method("role_break", lambda f: f.allocations, Detector(eps, C)),
        Method("role_break_plus", plus_inputs, TunedDetector(eps), reads_output=True),
        Method("avg_prob", lambda f: -f.logprobs, untrained, reads_output=True),
        Method("avg_ent", lambda f: f.next_entropies, untrained, reads_output=True),
        Method("predictive_entropy", lambda f: f.entropies, untrained, reads_output=True),
        Method("svar", svar_score, untrained, least_layers=lambda n: svar_layers(n).stop),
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
        Method("meta_token", meta_token_inputs, Linear(), reads_output=True),
        Method(
            "rep_probing", lambda f: f.channel("hidden"), Linear(), ("hidden",), reads_output=True
        ),
        Method("dhcp", lambda f: f.channel("image_attention"), dhcp, ("image_attention",)),
        Method("vib_probe", lambda f: f.channel("head_outputs"), vib_probe, ("head_outputs",)),
    ]
    return {method.name: method for method in methods}
