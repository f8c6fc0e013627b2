"""A `Turn` is a tokenised conversation with the model's response to it."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.method.sources import IMAGE, SELF
from rolebreak_jax.models.conversation import Conversation, PreparedImage, tokenize
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.nn.sequence import NONE, Tokens
from rolebreak_jax.traces import Trace

# These readings describe the distribution over the next token, so they are assigned to that token.
_PREDICTIVE = ("entropies", "top_logprobs", "logprob_variances")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Turn:
    conversation: Conversation
    prompt: Tokens  # [prompt length]: the conversation's tokens.
    text: str = ""  # The response; empty until generated.
    ids: Sequence[int] = ()
    offsets: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), int))

    @property
    def question(self) -> str:
        return self.conversation.question

    def tokens(self) -> Tokens:
        """Returns the prompt's tokens followed by the response's."""
        prompt, count = self.prompt, len(self.ids)
        positions = prompt.positions[-1] + np.arange(1, count + 1)[:, None]
        return Tokens(
            ids=np.concatenate([prompt.ids, np.array(self.ids, int)]),
            sources=np.concatenate([prompt.sources, np.full(count, SELF)]),
            positions=np.concatenate([prompt.positions, positions]),
            embedding_ids=np.concatenate([prompt.embedding_ids, np.full(count, NONE)]),
            cells=np.concatenate([prompt.cells, np.full(count, NONE)]),
        )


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


def prepare_image(family: Family, evidence: Image.Image | str) -> PreparedImage:
    """Preprocesses an image, or a passage for a text model. Refuses the wrong one of the two."""
    if family.reads_text and not isinstance(evidence, str):
        raise RoleBreakError(
            "This is a text model: give it passages (--contexts, or --context) instead of images."
        )
    if not family.reads_text and isinstance(evidence, str):
        raise RoleBreakError(f"A {family.name} model needs images (--images), not passages.")
    try:
        return family.prepare(evidence)
    except RoleBreakError:
        raise
    except ValueError as error:  # As when resizing leaves a thin image no pixels across.
        raise RoleBreakError(f"This model cannot use the image: {reason(error)}.") from error


def ask(family: Family, conversation: Conversation) -> Turn:
    """Tokenises a conversation, as a turn that has no response yet."""
    return _checked(family, Turn(conversation=conversation, prompt=tokenize(family, conversation)))


def encoder_inputs(family: Family, turns: Sequence[Turn]) -> dict[str, np.ndarray]:
    """What the image encoder reads for turns that are about the same image."""
    image, _ = turns[0].conversation.single_turn()
    return family.encoder_inputs(image, list(dict.fromkeys(turn.question for turn in turns)))


def shareable(family: Family, prompt: Tokens) -> int:
    """Returns how many of a prompt's first tokens do not depend on the question."""
    image = np.flatnonzero(prompt.sources == IMAGE)
    return int(image[0] if family.reads_question else image[-1] + 1)


def with_response(family: Family, turn: Turn, response: str | Sequence[int]) -> Turn:
    """Returns the turn with a response added, which is given as text or as token ids."""
    if isinstance(response, str):
        text = response
        ids, offsets = family.prompt_format.encode_response(turn.question, response)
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
