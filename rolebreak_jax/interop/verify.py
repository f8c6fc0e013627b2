"""Compares the port with transformers on a user's own checkpoint, image and prompt."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from PIL import Image

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.tracing import generate, trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.reference import Reference, import_torch, prompt_ids
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.model import Model
from rolebreak_jax.storage import PathLike

# The largest errors allowed, in allocations and in log-probabilities. Those for 16 bits are wide
# because the two libraries round in different places.
TOLERANCES = {"float32": (1e-4, 1e-3), "bfloat16": (1e-1, 5e-1), "float16": (2e-2, 1e-1)}
# TPUs compute `tanh` and `exp` less exactly. Simulated, that moved SmolVLM's shares by 2.3e-4.
_FLOAT32_ON_A_TPU = 1e-3, 1e-2


def tolerances(dtype: str, platform: str) -> tuple[float, float]:
    return _FLOAT32_ON_A_TPU if (dtype, platform) == ("float32", "tpu") else TOLERANCES[dtype]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Verdict:
    text: str
    tokens: int
    allocation_error: float  # The largest over tokens, heads and sources, decoded and forced.
    logprob_error: float
    same_greedy_tokens: int | None  # None if the response was given.
    limits: tuple[float, float]
    token_difference: str | None = None  # Where our ids depart from transformers', if they do.
    passed: bool


def verify(
    model: Model,
    image: Image.Image | PathLike,
    prompt: str,
    response: str | None = None,
    max_new_tokens: int = 32,
) -> Verdict:
    """Runs our port and then transformers on one prompt, and compares what they measure.

    transformers also builds the prompt's ids by itself, and they must equal ours.

    Our weights are freed before transformers loads its own, so only one copy is in memory at a
    time.
    """
    import_torch("Comparing with transformers")
    evidence: Any = image if model.family.reads_text else open_image(image)
    if response is None:
        decoded = generate(model, evidence, prompt, max_new_tokens)
        ids = decoded.token_ids[decoded.sources == SELF]
        traces = [decoded, trace(model, evidence, prompt, ids.tolist())]
    else:
        traces = [trace(model, evidence, prompt, response)]
    ours = traces[0]
    ids = ours.token_ids[ours.sources == SELF]
    if not len(ids):
        raise RoleBreakError("The response is empty, so there is nothing to compare.")
    difference = _token_difference(model.family, evidence, prompt, response or "")
    del model.network
    reference = Reference(model.family, model.dtype, model.fine_tune)
    allocations, logprobs = reference.read(evidence, prompt, ours.token_ids, ours.sources)
    chosen = logprobs[np.arange(len(ids)), ids]
    allocation_error = max(float(np.abs(t.allocations - allocations).max()) for t in traces)
    logprob_error = max(float(np.abs(t.logprobs - chosen).max()) for t in traces)
    allocation_limit, logprob_limit = tolerances(model.dtype, model.devices.all[0].platform)
    # Our greedy token may differ from transformers' only if transformers finds the two almost
    # equally likely.
    greedy = response is not None or bool((logprobs.max(-1) - chosen <= logprob_limit).all())
    close = allocation_error <= allocation_limit and logprob_error <= logprob_limit
    return Verdict(
        text=ours.text,
        tokens=len(ids),
        allocation_error=allocation_error,
        logprob_error=logprob_error,
        same_greedy_tokens=int(np.sum(logprobs.argmax(-1) == ids)) if response is None else None,
        limits=(allocation_limit, logprob_limit),
        token_difference=difference,
        passed=close and greedy and difference is None,
    )


def _token_difference(family: Family, evidence: Any, prompt: str, response: str) -> str | None:
    """Describes the first place where our ids differ from those that transformers builds."""
    # Unlike transformers, and on purpose, we read a control token in a user's text as plain text.
    clean = family.tokenizer.without_controls
    evidence = clean(evidence) if isinstance(evidence, str) else evidence
    prompt, response = clean(prompt), clean(response)
    asked = turns.ask(family, Conversation.about(family.prepare(evidence), prompt))
    ours = turns.with_response(family, asked, response).tokens().ids.tolist()
    theirs = prompt_ids(family, evidence, prompt, response)
    if ours == theirs:
        return None
    start = next(
        i for i, pair in enumerate(itertools.zip_longest(ours, theirs)) if len(set(pair)) > 1
    )
    spell = family.original_tokenizer.convert_ids_to_tokens
    mine, other = (spell(ids[start : start + 4]) for ids in (ours, theirs))
    return f"from position {start}, ours are {mine} and transformers' are {other}"
