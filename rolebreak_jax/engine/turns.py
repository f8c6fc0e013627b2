"""A prompt and its response as tokens, before and after the model has read them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.sequence import NONE, Tokens

# Readings of a distribution over the vocabulary, which belong to the token that it predicts.
_PREDICTIVE = ("entropies", "top_logprobs", "logprob_variances")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Turn:
    question: str
    prompt: Tokens  # [prompt length]
    text: str = ""  # The response; empty until generated.
    ids: Sequence[int] = ()
    offsets: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), int))

    def tokens(self) -> Tokens:
        """The prompt, then the response."""
        prompt, count = self.prompt, len(self.ids)
        positions = prompt.positions[-1] + np.arange(1, count + 1)[:, None]
        return Tokens(
            ids=np.concatenate([prompt.ids, np.array(self.ids, int)]),
            sources=np.concatenate([prompt.sources, np.full(count, SELF)]),
            positions=np.concatenate([prompt.positions, positions]),
            slots=np.concatenate([prompt.slots, np.full(count, NONE)]),
            cells=np.concatenate([prompt.cells, np.full(count, NONE)]),
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trace:
    """A response of T tokens, and what the model did at each. Arrays are NumPy's."""

    text: str
    token_ids: np.ndarray  # [S]: the whole sequence, with image placeholders expanded.
    sources: np.ndarray  # [S]: 0 system, 1 image, 2 user text, 3 the response.
    offsets: np.ndarray  # [T, 2]: each response token's characters in `text`.
    allocations: np.ndarray  # [T, L, H, 4], at the position that holds the token.
    logprobs: np.ndarray  # [T]
    entropies: np.ndarray  # [T], in nats, of the distribution that predicts the token.
    _readings: Mapping[str, np.ndarray]  # Whatever else was measured, [T, ...].

    def __repr__(self) -> str:
        return f"Trace({self.text!r}, allocations {list(self.allocations.shape)})"


def make_trace(turn: Turn, logprobs: np.ndarray, measured: Mapping[str, np.ndarray]) -> Trace:
    """`measured` is [1 + T, ...]: at the prompt's last token, then at each of the response's."""
    readings = {k: v[:-1] if k in _PREDICTIVE else v[1:] for k, v in measured.items()}
    readings["next_entropies"] = measured["entropies"][1:]
    if not all(
        np.isfinite(a).all() for a in (logprobs, measured["allocations"], measured["entropies"])
    ):
        raise RoleBreakError(
            f"The model gave NaN or infinity on the prompt {turn.question[:80]!r}. Its weights "
            "may be damaged."
        )
    tokens = turn.tokens()
    return Trace(
        text=turn.text,
        token_ids=tokens.ids,
        sources=tokens.sources,
        offsets=turn.offsets,
        allocations=readings.pop("allocations"),
        logprobs=logprobs,
        entropies=readings.pop("entropies"),
        _readings=readings,
    )


def prepare_evidence(family: Family, evidence: Image.Image | str) -> Evidence:
    if family.reads_text and not isinstance(evidence, str):
        raise RoleBreakError(
            "This is a text model: give it passages (--contexts, or --context) instead of images."
        )
    if not family.reads_text and isinstance(evidence, str):
        raise RoleBreakError(f"A {family.name} model needs images (--images), not passages.")
    return family.prepare(evidence)


def ask(family: Family, evidence: Evidence, question: str) -> Turn:
    """A turn without a response yet."""
    return _checked(
        family, Turn(question=question, prompt=family.encode_prompt(question, evidence))
    )


def answer(family: Family, turn: Turn, response: str | Sequence[int]) -> Turn:
    """The turn with a response, given as text or as token ids."""
    if isinstance(response, str):
        text, (ids, offsets) = (
            response,
            family.prompt_format.encode_response(turn.question, response),
        )
    else:
        ids, size = [int(token) for token in response], family.decoder_config.vocabulary
        if not all(0 <= token < size for token in ids):
            raise RoleBreakError(f"The response has token ids outside the vocabulary of {size}.")
        text, offsets = family.tokenizer.decode(ids)
    return _checked(family, dataclasses.replace(turn, text=text, ids=ids, offsets=offsets))


def _checked(family: Family, turn: Turn) -> Turn:
    prompt, limit = len(turn.prompt.ids), family.decoder_config.context_length
    if prompt + max(len(turn.ids), 1) > limit:
        response = f" and the response {len(turn.ids)}" if turn.ids else ""
        raise RoleBreakError(
            f"The prompt takes {prompt} tokens with its image{response}, but the model's context "
            f"length is {limit}. Shorten the text."
        )
    return turn
