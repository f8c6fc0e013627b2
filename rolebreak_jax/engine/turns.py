"""A `Turn` is a tokenised prompt and response. A `Trace` is what the model did on reading it."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.sequence import NONE, Tokens

# These readings describe the distribution over the next token, so they are assigned to that token.
_PREDICTIVE = ("entropies", "top_logprobs", "logprob_variances")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Turn:
    question: str
    prompt: Tokens  # [prompt length]
    text: str = ""  # The response; empty until generated.
    ids: Sequence[int] = ()
    offsets: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), int))

    def tokens(self) -> Tokens:
        """Returns the prompt's tokens followed by the response's."""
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
    """A response of T tokens, and what the model did at each, as NumPy arrays.

    S is the length of the prompt and the response together, L the number of attention layers, and H
    the number of heads in each.
    """

    text: str
    token_ids: np.ndarray  # [S]: the whole sequence, with image placeholders expanded.
    sources: np.ndarray  # [S]: 0 system, 1 image, 2 user text, 3 the response.
    offsets: np.ndarray  # [T, 2]: each response token's characters in `text`.
    allocations: np.ndarray  # [T, L, H, 4], at the position that holds the token.
    logprobs: np.ndarray  # [T]. These and the entropies are NaN if only the first layers ran.
    entropies: np.ndarray  # [T], in nats, of the distribution that predicts the token.
    _readings: Mapping[str, np.ndarray]  # Whatever else was measured, [T, ...].

    def __repr__(self) -> str:
        return f"Trace({self.text!r}, allocations {list(self.allocations.shape)})"


def make_trace(
    turn: Turn, logprobs: np.ndarray | None, measured: Mapping[str, np.ndarray]
) -> Trace:
    """Builds a turn's trace from the model's readings.

    `logprobs` is [T]. Each array in `measured` is [1 + T, ...], because it starts at the prompt's
    last token, which predicts the response's first. A model without its output layer gives None for
    `logprobs`, and all that the trace says of the predicted tokens is then NaN.
    """
    checked = logprobs, measured["allocations"], measured.get("entropies")
    if not all(array is None or np.isfinite(array).all() for array in checked):
        raise RoleBreakError(
            f"The model gave NaN or infinity on the prompt {turn.question[:80]!r}. Its weights "
            "may be damaged."
        )
    if logprobs is None:
        unknown = np.full((1 + len(turn.ids), 2), np.nan, np.float32)
        logprobs = unknown[1:, 0]
        measured = {
            **measured,
            **dict.fromkeys(_PREDICTIVE, unknown[:, 0]),
            "top_logprobs": unknown,
        }
    readings = {k: v[:-1] if k in _PREDICTIVE else v[1:] for k, v in measured.items()}
    readings["next_entropies"] = measured["entropies"][1:]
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
    """Preprocesses an image, or a passage for a text model. Refuses the wrong one of the two."""
    if family.reads_text and not isinstance(evidence, str):
        raise RoleBreakError(
            "This is a text model: give it passages (--contexts, or --context) instead of images."
        )
    if not family.reads_text and isinstance(evidence, str):
        raise RoleBreakError(f"A {family.name} model needs images (--images), not passages.")
    return family.prepare(evidence)


def ask(family: Family, evidence: Evidence, question: str) -> Turn:
    """Tokenises a question about `evidence`, as a turn that has no response yet."""
    return _checked(
        family, Turn(question=question, prompt=family.encode_prompt(question, evidence))
    )


def answer(family: Family, turn: Turn, response: str | Sequence[int]) -> Turn:
    """Returns the turn with a response added, which is given as text or as token ids."""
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
